"""The `ddcbf-data` command. Commands import what they need, so that --help stays quick."""

import json
from dataclasses import asdict, replace
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ddcbf_agent.capture import options as capture_options
from ddcbf_agent.support import command
from ddcbf_agent.support.errors import require, tell, warn
from ddcbf_agent.support.outputs import claimed
from ddcbf_datasets.pictures import PICTURE_FILE, require_picture_name

app = command.new_app("Import, inspect and export channel datasets.", "ddcbf-data info uma.h5")

DatasetFile = Annotated[Path, Argument(help="A ddcbf dataset.")]


@command.subcommand(app, "import", "ddcbf-data import H.mat lab.h5 --axes slot,bs,user,antenna")
def import_(
    sources: Annotated[
        list[Path],
        Argument(help="MATLAB, Octave, HDF5, NetCDF, numpy, torch, CSV or pcap files, or logs."),
    ],
    out: Annotated[Path, Argument(help="The dataset to write.")],
    axes: Annotated[
        str | None,
        Option(
            help="The axes as the saving program shows them, from drop, slot, bs, cell, user, "
            "port, antenna, subband, path, reim and _. Write bs*user for two in one."
        ),
    ] = None,
    var: Annotated[
        str | None,
        Option(metavar="NAME", help="The variable, or REAL,IMAG. Default: the complex one."),
    ] = None,
    serving: Annotated[
        str | None,
        Option(help="cells (default: users cell by cell), strongest, or a variable of stations."),
    ] = None,
    conjugate: Annotated[
        bool, Option("--conjugate", help="The file follows y = h^H w, and not y = Hw.")
    ] = False,
    nan_as_unheard: Annotated[
        bool, Option("--nan-as-unheard", help="Treat a link that has a NaN as zero.")
    ] = False,
    power_dbm: Annotated[
        float | None, Option(help="A station, a subband. Default: the file's, or 38.")
    ] = None,
    noise_dbm: Annotated[
        float | None, Option(help="A user, a subband. Default: the file's, or -101.")
    ] = None,
    slot_ms: Annotated[
        float | None, Option(help="The time from one slot to the next. Default: the file's.")
    ] = None,
    rate_model: Annotated[str | None, Option(help="shannon (default) or nr-256qam.")] = None,
    align_clocks: Annotated[
        bool,
        Option("--align-clocks", help="Logs: the clocks differ, and all start with the same run."),
    ] = False,
    stack: Annotated[
        str | None, Option(help="Each file is one of this axis, such as slot, in natural order.")
    ] = None,
    size: Annotated[
        list[str] | None, Option(metavar="AXIS=N", help="The length of a packed or --raw axis.")
    ] = None,
    raw: Annotated[
        str | None, Option(help="Bare samples: complex64, complex128 or cint16.")
    ] = None,
    subbands: Annotated[
        int | None, Option(min=1, help="Keep this many subcarriers, evenly spaced.")
    ] = None,
    drop_subcarriers: Annotated[
        str | None,
        Option(
            metavar="RANGES", help="Leave out guards, before --subbands: 0-3,32, from 0; or none."
        ),
    ] = None,
    polar: Annotated[
        bool, Option("--polar", help="The two parts are magnitude and phase.")
    ] = False,
    phase_unit: Annotated[str | None, Option(help="rad (default) or deg.")] = None,
    offset: Annotated[
        float | None,
        Option(help="Subtract this from both parts of each value, as for CsiNet's 0.5."),
    ] = None,
    gain_db: capture_options.GainDb = None,
    scs_khz: capture_options.ScsKhz = None,
    cell: capture_options.Cell = 0,
    force: command.Force = False,
) -> None:
    """Convert channel files, captures or logs into a dataset, and say what was understood."""
    from ddcbf_agent.capture.soundings import is_capture
    from ddcbf_datasets.dataset import DATASET_FILE
    from ddcbf_datasets.importing.importer import Reading, import_arrays
    from ddcbf_datasets.importing.stacking import natural_order
    from ddcbf_datasets.layout import CAPTURED_RATE_MODEL, Header
    from ddcbf_datasets.logs.log_importer import import_logs
    from ddcbf_datasets.logs.log_reader import is_log, logs_in
    from ddcbf_datasets.logs.logged_table import has_reports
    from ddcbf_datasets.logs.sounding_importer import import_captures
    from ddcbf_datasets.sources.detect import refuse_zarr

    # With the output forgotten, the last source would be taken for it.
    require(
        out.suffix.lower() not in (".mat", ".npy", ".npz", ".nc", ".ddlog", ".pt", ".csv", ".bin")
        and not is_capture(out),
        f"{out} looks like a source; end the command with the dataset to write, such as lab.h5",
    )
    stack, raw, phase_unit = (text and text.strip().lower() for text in (stack, raw, phase_unit))
    how = Reading(
        axes,
        var,
        serving,
        conjugate,
        nan_as_unheard,
        stack,
        tuple(size or ()),
        raw,
        subbands,
        drop_subcarriers,
        polar,
        phase_unit,
        offset,
    )
    paths: list[Path] = []
    for path in sources:
        if not path.is_dir():
            paths.append(path)
        else:
            refuse_zarr(path, (each.name for each in path.iterdir()))
            paths += path.glob("[!.]*") if stack else logs_in(path)
    if stack:
        require(paths, f"{sources[0]} is empty; name the files to stack")
        require(len(set(paths)) == len(paths), "a file is named twice; name each one once")
        paths.sort(key=natural_order)
        names = [path.name for path in paths]
        shown = names if len(names) <= 24 else [*names[:20], "...", *names[-2:]]
        tell(" ".join([f"{stack} order:", *shown]))
    given = command.given(
        power_dbm=power_dbm, noise_dbm=noise_dbm, slot_ms=slot_ms, rate_model=rate_model
    )
    source = {"imported": [path.name for path in paths], **asdict(how)}
    logs = [is_log(path) for path in paths]
    require(all(logs) or not any(logs), "logs and channel files cannot be merged; import each kind")
    captures = [not raw and (is_capture if axes or var else has_reports)(path) for path in paths]
    require(all(captures) or not any(captures), "captures and other files cannot be merged")
    require(
        any(captures) or not (gain_db or scs_khz or cell),
        "--gain-db, --scs-khz and --cell are for captures and tables of SRS reports; "
        "leave them out",
    )
    warnings: list[str] = []
    with claimed(out, DATASET_FILE, force, inputs=paths):
        if all(captures):
            require(
                how == Reading() and slot_ms is None and not align_clocks,
                "captures describe themselves; leave out --axes, --slot-ms and the like",
            )
            header = replace(Header(source=source, rate_model=CAPTURED_RATE_MODEL), **given)
            import_captures(paths, out, header, gain_db, scs_khz, cell)
        elif all(logs):
            require(how == Reading(), "logs describe themselves; leave out --axes and the like")
            warnings = import_logs(paths, out, source, given, align_clocks)
        else:
            require(not align_clocks, "--align-clocks is for agents' logs; leave it out")
            warnings = import_arrays(paths, out, source, given, how)
    print(f"wrote {out}")
    info(out)
    _warn(warnings)


@command.subcommand(app, "info", "ddcbf-data info lab.h5 --plot lab.png")
def info(
    dataset: DatasetFile,
    as_json: command.AsJson = False,
    plot: Annotated[Path | None, Option(help="Draw it as .png, .svg or .pdf.")] = None,
    force: command.Force = False,
) -> None:
    """Summarise a dataset: sizes, SNR, correlation, and anything implausible."""
    from ddcbf_datasets.dataset import Dataset
    from ddcbf_datasets.summary import describe, measure, summarise

    require_picture_name(plot)
    with claimed(plot, PICTURE_FILE, force, inputs=[dataset]), Dataset(dataset) as opened:
        statistics = measure(opened)
        summary = summarise(opened, statistics)
        if plot:
            from ddcbf_datasets.summary_plot import plot_summary

            plot_summary(plot, opened, statistics)
    print(json.dumps(summary, indent=2) if as_json else describe(summary), flush=True)
    _warn(summary["warnings"])


@command.subcommand(app, "export", "ddcbf-data export uma.h5 uma.mat")
def export(
    dataset: DatasetFile,
    out: Annotated[Path, Argument(help="A .mat or .npz file.")],
    drop: Annotated[int | None, Option(min=0, help="Only this drop, counting from 0.")] = None,
    force: command.Force = False,
) -> None:
    """Write the channels as [drop, slot, subband, bs, user, (port,) antenna] in .mat or .npz."""
    from ddcbf_datasets.dataset import Dataset
    from ddcbf_datasets.exporter import EXPORT_FILE, export_dataset

    with claimed(out, EXPORT_FILE, force, inputs=[dataset]), Dataset(dataset) as opened:
        export_dataset(opened, out, drop)
    print(f"wrote {out}")


def _warn(warnings: list[str]) -> None:
    for warning in warnings:
        warn(warning)


def main() -> None:
    command.run(app)
