import json
import re

import numpy as np
import polars as pl
import pytest
import scipy

import sae_polars as sae
from tests.samples import areas

pytest.importorskip("altair")
converter = pytest.importorskip("vl_convert")


def fitted(frame, **options):
    return sae.fit.fay_herriot(frame, "y", variance="v", x="x1", domain="area", **options)


def data(chart, *columns):
    """The chart's first table that has these columns. Building the specification validates it."""
    tables = (pl.DataFrame(json.loads(text)) for text in chart.to_dict()["datasets"].values())
    return next(table for table in tables if set(columns) <= set(table.columns))


def square(name, x, y, turn=1, hole=False):
    rings = [[[x, y], [x + 1, y], [x + 1, y + 1], [x, y + 1], [x, y]][::turn]]
    rings += [[[x + 0.2, y + 0.2], [x + 0.8, y + 0.2], [x + 0.5, y + 0.8], [x + 0.2, y + 0.2]]] * hole
    return {
        "type": "Feature",
        "properties": {"code": name},
        "geometry": {"type": "Polygon", "coordinates": rings},
    }


def test_charts_hold_the_fits_numbers():
    fit = fitted(areas().with_columns(n=5 + pl.int_range(pl.len())))
    table, residual = fit.estimates, fit.diagnostics().areas["residual"]
    assert data(fit.plot.direct(), "area")["y"].to_list() == table["direct"].to_list()
    cvs = data(fit.plot.cv(), "series").filter(series="Model")
    assert cvs.select("x", "y").rows() == table.select("n", "cv").rows()
    assert data(fit.plot.intervals(), "rank")["area"].to_list() == table.sort("estimate")["area"].to_list()
    assert data(fit.plot.residuals(), "area")["y"].to_list() == residual.to_list()
    assert data(fit.plot.qq(), "area")["y"].to_list() == sorted(residual)


def test_35000_areas_are_thinned_but_keep_their_extremes():
    fit = fitted(areas(35_000))
    residual = fit.diagnostics().areas["residual"]
    shown = data(fit.plot.residuals(), "area")
    assert shown.height < 5_000
    assert (shown["y"].min(), shown["y"].max()) == pytest.approx((residual.min(), residual.max()), abs=0.1)
    assert data(fit.plot.intervals(), "rank")["rank"][[0, -1]].to_list() == [1, 35_000]
    for chart in (fit.plot.direct(), fit.plot.cv(), fit.plot.qq(), fit.plot.influence()):
        assert len(json.dumps(chart.to_dict(validate=False))) < 1_500_000


def test_posterior_densities_are_centred_on_the_estimates():
    fit = sae.fit.hb_fay_herriot(areas(), "y", variance="v", x="x1", domain="area")
    ridge = data(fit.plot.posterior(["a003"]), "density")
    estimate, se = fit.estimates.select("estimate", "se").row(3)
    normal = scipy.stats.norm.pdf(ridge["x"].to_numpy(), estimate, se)
    assert ridge["top"].to_numpy() / 0.9 == pytest.approx(normal / normal.max(), abs=0.03)
    with pytest.raises(sae.DataError, match="no area 'z'"):
        fit.plot.posterior(["a003", "z"])


def test_weight_ratios_count_every_row():
    sample = sae.datasets.schools_sample("simple")
    fit = sae.fit.rake(sample, {"type": {"elementary": 4421, "middle": 1018, "high": 755}}, weight="weight")
    bars = data(fit.plot.weight_ratios(), "x2").filter(pl.col("y") > 0)
    assert sorted(bars["y"]) == sorted(sample["type"].value_counts()["count"])


def test_map_matches_by_key_whatever_the_source_and_the_winding(tmp_path):
    table = pl.DataFrame({"area": [2, 1, 3], "estimate": [5.0, 1.0, 9.0]})
    features = [square("01", 179, 50), square("02", -180, 50, -1, hole=True), square("09", 179, 51)]
    collection = {"type": "FeatureCollection", "features": features}
    (tmp_path / "a.json").write_text(json.dumps(collection))
    shaped = type("Shaped", (), {"__geo_interface__": collection})()
    specs = []
    for source in (collection, json.dumps(collection), tmp_path / "a.json", shaped):
        with pytest.warns(sae.SaeWarning, match="lacks 1 area, left off the map: 3"):
            specs.append(sae.Plots(table, domain="area").choropleth(source, key="code").to_dict())
    assert all(spec == specs[0] for spec in specs)
    drawn = json.loads(*specs[0]["datasets"].values())
    assert [item["properties"]["value"] for item in drawn] == [1, 5, None]
    outer, hole = (np.array(ring, float) for ring in drawn[1]["geometry"]["coordinates"][0])
    signs = [np.sign(ring[:-1, 0] @ ring[1:, 1] - ring[1:, 0] @ ring[:-1, 1]) for ring in (outer, hole)]
    assert signs == [-1, 1]
    assert specs[0]["height"] / specs[0]["width"] == pytest.approx(1 / np.cos(np.radians(51)), rel=0.01)
    assert len(re.findall('fill="#d0d0d0"', converter.vegalite_to_svg(specs[0], allowed_base_urls=[]))) == 1


def test_groups_get_panels_up_to_a_limit():
    frame = pl.concat([areas(seed=seed).with_columns(wave=seed) for seed in range(13)])
    spec = fitted(frame.filter(pl.col("wave") < 2), over="wave").plot.direct().to_dict()
    assert [panel["title"]["subtitle"][0] for panel in spec["concat"]] == ["wave 0", "wave 1"]
    with pytest.raises(sae.DataError, match="13 panels"):
        fitted(frame, over="wave").plot.direct()


def test_what_a_source_lacks_is_named():
    fit = fitted(areas())
    for call, message in [
        (fit.plot.posterior, "no posterior"),
        (fit.plot.weight_ratios, "no weight ratios"),
        (lambda: fit.plot.qq("unit"), "no values"),
        (sae.Plots(fit.estimates).residuals, "A frame has no residuals"),
        (sae.Plots(areas()).direct, "'estimate', 'direct'"),
        (lambda: fit.plot.choropleth([square("a", 0, 0)]), "no property 'area'"),
        (lambda: fit.plot.choropleth({"type": "Topology"}), "GeoJSON"),
    ]:
        with pytest.raises(sae.SaeError, match=message):
            call()


def test_text_under_the_name_of_a_result_is_not_plotted():
    frame = pl.DataFrame({"estimate": [1.0, 2.0], "cv": 0.1, "n": "many", "direct": "yes"})
    assert sae.Plots(frame).cv().title["text"] == "Precision of each area"
    with pytest.raises(sae.DataError, match="numeric column 'direct'"):
        sae.Plots(frame).direct()


def test_the_repr_lists_the_charts():
    assert repr(fitted(areas()).plot).startswith("Plots: call one of direct(), cv(), ")
