"""Starts `ddcbf-agent`."""

import sys

from ddcbf_agent.support.system import hold_reloads


def main() -> None:
    # Before any slow import: a reload that is asked for during start-up waits for the daemon.
    if sys.argv[1:2] == ["serve"]:
        hold_reloads()
    from ddcbf_agent import cli

    cli.main()


if __name__ == "__main__":
    main()
