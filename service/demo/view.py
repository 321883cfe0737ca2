"""What the demo shows of each hour."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich import box
from rich.console import Group
from rich.live import Live
from rich.table import Table

from nearcast.model.evaluate.monitor import Window
from nearcast.service.output.terminal import out
from nearcast.streams.messages import Calibration, Forecast

_CELLS_SHOWN = 8


def _percent(share: float | None) -> str:
    return "–" if share is None else f"{share:.0%}"


def _verdict(window: Window) -> str:
    return f"{'ALARM' if window.residuals.alarm else 'ok'} (p {window.residuals.p_value:.2f})"


def _heading(forecast: Forecast) -> str:
    return f"Hotspots for {forecast.target} in the hour from {forecast.start}: {forecast.expected_total:.2f} expected"


def _screen(forecast: Forecast, calibration: Calibration) -> Group:
    cells = Table("Rank", "Latitude", "Longitude", "Chance", "From recent incidents", box=box.SIMPLE_HEAD)
    for c in forecast.cells[:_CELLS_SHOWN]:
        cells.add_row(str(c.rank), f"{c.lat:.5f}", f"{c.lon:.5f}", f"{c.probability:.2%}", _percent(c.recent_share))
    windows = Table("Window", "Observed", "Expected", "Residuals", "Hit rate", "Cell counts", box=box.SIMPLE_HEAD)
    for w in calibration.windows:
        counts = str(w.residuals.observed), f"{w.residuals.expected:.1f}"
        windows.add_row(f"{w.days} d", *counts, _verdict(w), _percent(w.hit_rate), _percent(w.baseline_hit_rate))
    return Group(_heading(forecast), cells, f"Calibration, and hits in the top {len(forecast.cells)} cells", windows)


def _line(forecast: Forecast, calibration: Calibration) -> str:
    top = forecast.cells[0]
    line = f"{_heading(forecast)}; rank 1 is cell {top.cell} at {top.lat:.5f}, {top.lon:.5f} ({top.probability:.2%})."
    for w in calibration.windows[-1:]:
        line += (
            f" Calibration: {w.residuals.observed} observed, {w.residuals.expected:.1f} expected, {_verdict(w)};"
            f" hit rate {_percent(w.hit_rate)}, cell counts {_percent(w.baseline_hit_rate)}."
        )
    return line


@contextmanager
def showing_hours() -> Iterator[Callable[[Forecast, Calibration], None]]:
    """One screen that updates on a terminal, and a line for each hour elsewhere."""
    if out.is_terminal:
        with Live("Waiting for the worker…", console=out) as live:
            yield lambda forecast, calibration: live.update(_screen(forecast, calibration))
    else:
        yield lambda forecast, calibration: out.print(_line(forecast, calibration))
