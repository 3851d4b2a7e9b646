import re
import shutil
from pathlib import Path

import pytest
from matplotlib.figure import Figure

from ddcbf_trainer.experiments.figures import draw_figure
from ddcbf_trainer.experiments.plan import NAMES

TABLES = Path(__file__).parents[3] / "docs" / "figures"


@pytest.mark.parametrize("name", [name for name in NAMES if name != "table"])
def test_the_manuals_tables_draw_in_words_with_every_peak_in_view(name, tmp_path, monkeypatch):
    for table in TABLES.glob(f"{name}*.csv"):
        shutil.copy(table, tmp_path)
    drawn = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: drawn.append(figure))
    draw_figure(name, tmp_path)
    legend = [text.get_text() for text in drawn[0].legends[0].get_texts()]
    assert "max-SLNR" in legend
    assert not [entry for entry in legend if re.search("[=_]|mslnr|wmmse|^actor", entry)]
    for axes in drawn[0].axes:
        assert axes.dataLim.ymax < axes.get_ylim()[1]
