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
    return (
        f"Likeliest places for {forecast.target} in the hour from {forecast.start}: "
        f"{forecast.expected_total:.2f} expected"
    )


def _screen(forecast: Forecast, calibration: Calibration) -> Group:
    """Lay out an hour for a terminal: its top cells, and a row for each calibration window."""
    cells = Table("Rank", "Latitude", "Longitude", "Chance", box=box.SIMPLE_HEAD)
    for cell in forecast.cells[:_CELLS_SHOWN]:
        cells.add_row(str(cell.rank), f"{cell.lat:.5f}", f"{cell.lon:.5f}", f"{cell.probability:.2%}")
    windows = Table("Window", "Observed", "Expected", "Residuals", "Hit rate", "Cell counts", box=box.SIMPLE_HEAD)
    for window in calibration.windows:
        windows.add_row(
            f"{window.days} d",
            str(window.residuals.observed),
            f"{window.residuals.expected:.1f}",
            _verdict(window),
            _percent(window.hit_rate),
            _percent(window.baseline_hit_rate),
        )
    return Group(_heading(forecast), cells, f"Calibration, and hits in the top {len(forecast.cells)} cells", windows)


def _line(forecast: Forecast, calibration: Calibration) -> str:
    """Sum up an hour in one line: its top cell, and the last calibration window."""
    top = forecast.cells[0]
    line = f"{_heading(forecast)}; rank 1 is cell {top.cell} at {top.lat:.5f}, {top.lon:.5f} ({top.probability:.2%})."
    if calibration.windows:
        window = calibration.windows[-1]
        residuals = window.residuals
        line += (
            f" Calibration: {residuals.observed} observed, {residuals.expected:.1f} expected, {_verdict(window)};"
            f" hit rate {_percent(window.hit_rate)}, cell counts {_percent(window.baseline_hit_rate)}."
        )
    return line


@contextmanager
def showing_hours() -> Iterator[Callable[[Forecast, Calibration], None]]:
    """Give a function that shows an hour: on one screen that updates on a terminal, and as a line elsewhere."""
    if out.is_terminal:
        with Live("Waiting for the worker…", console=out) as live:
            yield lambda forecast, calibration: live.update(_screen(forecast, calibration))
    else:
        yield lambda forecast, calibration: out.print(_line(forecast, calibration))
