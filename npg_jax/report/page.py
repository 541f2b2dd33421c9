"""`report.html`: one page that holds everything, and needs no network."""

import base64
import io
import json
from typing import Any, NamedTuple

import jinja2
import xarray as xr
from ruamel.yaml import YAML

from npg_jax.report import answer, equilibria, figures, style, tables, verdict
from npg_jax.report.filenames import Plot
from npg_jax.report.wording import count
from npg_jax.store.differences import own_code
from npg_jax.store.results import config_of, regrets_of, warnings_of

_MOST_ROWS = 2000


class Lead(NamedTuple):
    """The figures that the page opens with, which have no files of their own."""

    overview: bytes | None
    markets: dict[str, bytes]

    @classmethod
    def draw(cls, results: xr.Dataset) -> "Lead":
        with style.house_style(figures.names(results)):
            overview = answer.overview(results) if regrets_of(results) else None
            return cls(overview, answer.markets(results, figures.titles(results)))


def render(results: xr.Dataset, lead: Lead, images: list[tuple[Plot, bytes]]) -> bytes:
    config, cells = config_of(results), results["cell_key"].size
    headline = tables.headline(results)
    drawn = {name for plot, _ in images for name in plot.scenarios}
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("npg_jax.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return (
        environment.get_template("page.html")
        .render(
            extent=[count(cells, "cell"), *(count(config[k], n) for k, n in _EXTENT.items())],
            warnings=warnings_of(results),
            headline=headline,
            answer=verdict.sentences(results) if regrets_of(results) else None,
            overview=lead.overview and _embedded(lead.overview),
            markets={name: _embedded(png) for name, png in lead.markets.items()},
            every_cell=tables.ranking(results, _MOST_ROWS)
            if regrets_of(results) and "best in" in headline.header[headline.labels :]
            else None,
            cells=cells,
            regrets=regrets_of(results),
            extra_metrics=tables.extra_metrics(results, _MOST_ROWS),
            figures=[(plot, _embedded(png)) for plot, png in images],
            undrawn=len(config["scenarios"]) - len(drawn),
            equilibria=equilibria.table(results),
            config=_yaml(config),
            own_code=own_code(config),
            command=results.attrs.get("command"),
            device=results.attrs["device"],
            versions=json.loads(results.attrs["versions"]),
        )
        .encode()
    )


_EXTENT = {"trials": "trial", "horizon": "round"}


def _embedded(png: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(png).decode()


def _yaml(config: dict[str, Any]) -> str:
    writer, text = YAML(typ="safe", pure=True), io.StringIO()
    writer.sort_base_mapping_type_on_output = False  # type: ignore[assignment]
    writer.width = 100
    writer.dump(config, text)
    return text.getvalue()
