"""Channel datasets. The names in `__all__` are its public API; see docs/python.md."""

from typing import TYPE_CHECKING

from ddcbf_agent.support.lazy import exports

if TYPE_CHECKING:
    from ddcbf_datasets.dataset import Dataset, Drop
    from ddcbf_datasets.importing.arrays import write_dataset

__all__ = ["Dataset", "Drop", "write_dataset"]

__getattr__ = exports(
    __name__, {"importing.arrays": ["write_dataset"], "dataset": ["Dataset", "Drop"]}
)
