"""Starts `ddcbf-agent`."""

import signal
import sys


def main() -> None:
    # Before any slow import: a reload that is asked for during start-up waits for the daemon.
    if sys.argv[1:2] == ["serve"]:
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGHUP])
    from ddcbf_agent import cli

    cli.main()


if __name__ == "__main__":
    main()
