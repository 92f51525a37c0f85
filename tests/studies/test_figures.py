import io
import re
import shutil
from itertools import combinations

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from helpers import sir_study
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from matplotlib.text import Text

import odesweep
from odesweep import InputError, Model, load_model, run_study
from odesweep.studies.commands import figures as lookup
from odesweep.studies.commands.loading import load_study
from odesweep.studies.reporting.drawing.axes import add_axes, time_axis
from odesweep.studies.reporting.drawing.point_labels import label_points
from odesweep.studies.reporting.drawing.rendering import figure_of
from odesweep.studies.reporting.drawing.style import Look, line_style
from odesweep.studies.reporting.findings import Plot

pytestmark = pytest.mark.filterwarnings("ignore::odesweep.ResultWarning")


def texts(figure):
    figure.draw_without_rendering()
    return [each.get_text() for each in figure.findobj(Text) if each.get_text() and each.get_visible()]


def drawn(draw, **look):
    def whole(figure):
        figure.set_size_inches(5, 3)
        draw(add_axes(figure, 0.2, 0.2, 4.5, 2.5))

    (figure := figure_of(Plot("", "", whole), Look(**look))).draw_without_rendering()
    return figure.axes[0]


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    study = sir_study(scenarios={"same": {"gamma": "gamma"}, "masks": {"beta": "0.7 * beta"}}, r0={})
    study["outputs"]["top"] = {"value": "peak(I)", "label": r"$I_{\max}$"}
    run_study(study | {"figures": {"formats": ["svg", "pdf"]}}, out := tmp_path_factory.mktemp("results"))
    return out


def test_figures_are_made_when_asked_for(results, monkeypatch):
    ran, findings_of = [], lookup.findings_of
    monkeypatch.setattr(lookup, "findings_of", lambda subject, names: ran.extend(names) or findings_of(subject, names))
    before, settings = sorted(results.iterdir()), dict(mpl.rcParams)
    figures = odesweep.figures(results)
    assert sorted(figures) == sorted(path.stem for path in results.glob("*.svg")) and not ran
    tornado = figures["prcc-tornado-top"]
    assert isinstance(tornado, Figure) and figures["prcc-tornado-size.svg"] is not tornado and ran == ["prcc"]
    assert {r"$\beta$", r"$I_{\max}$"} <= set(texts(tornado))
    widths = sorted(bar.get_width() for bar in tornado.axes[0].patches)
    assert widths == pytest.approx(sorted(pd.read_csv(results / "prcc.csv").query("output == 'top'")["prcc"]))
    with pytest.raises(KeyError, match="Did you mean 'prcc-tornado-top'"):
        figures["prcc-tornado-tip"]
    assert sorted(results.iterdir()) == before and dict(mpl.rcParams) == settings
    tornado.savefig(svg := io.StringIO(), format="svg")
    assert ">Partial rank correlation coefficient</text>" in svg.getvalue()


def test_the_ensemble_file_alone_gives_them(results, tmp_path):
    shutil.copy(results / "ensemble.h5", tmp_path)
    assert sorted(odesweep.figures(tmp_path)) == sorted(odesweep.figures(results))


def test_named_formats_have_editable_text(results):
    assert not list(results.glob("*.png")) and "data:image/png" in (results / "report.html").read_text()
    assert ">Partial rank correlation coefficient</text>" in (results / "prcc-tornado-top.svg").read_text()
    assert b"/FontFile2" in (pdf := (results / "prcc-tornado-top.pdf").read_bytes()) and b"/Type3" not in pdf


@pytest.mark.parametrize(
    "style", [None, "dark_background", "seaborn-v0_8-poster", ["ggplot", {"font.family": "serif"}]]
)
def test_no_text_is_cut_off_or_lies_on_another_in_any_style(results, style):
    figures = odesweep.figures(results, style=style, labels={"gamma": "A long label for the rate of recovery"})
    for name in "prcc-tornado-top", "scenarios-time-I", "r0-matrix":
        (figure := figures[name]).draw_without_rendering()
        box = figure.get_tightbbox()
        assert (box.p0 >= 0).all() and (box.p1 <= figure.get_size_inches()).all()
        for axes in figure.axes:
            ticks = [x.get_window_extent() for x in axes.get_xticklabels() if x.get_text()]
            assert not any(a.overlaps(b) for a, b in combinations(ticks, 2))
    assert (figure.get_facecolor()[0] == 0) == (style == "dark_background")
    assert figure.axes[0].xaxis.label.get_fontname() == f"DejaVu {'Serif' if isinstance(style, list) else 'Sans'}"


def test_panels_have_letters_and_lines_that_coincide_can_be_told_apart(results):
    top, bottom = odesweep.figures(results)["scenarios-time-I"].axes
    assert [axes.texts[-1].get_text() for axes in (top, bottom)] == ["a", "b"]
    baseline, same, masks = top.get_lines()
    assert same.is_dashed() and not baseline.is_dashed() and not masks.is_dashed()
    assert [x.get_marker() for x in top.get_legend().get_lines()] == [x.get_marker() for x in top.get_lines()]
    assert drawn(lambda axes: [axes.plot([0, k], **line_style(k)) for k in range(3)]).lines[1].get_marker() == "None"


def test_the_report_opens_with_its_main_findings_and_contents(results):
    page = (results / "report.html").read_text()
    assert page.index("Main findings") < page.index("Contents") < page.index("<h2 id=")
    strongest = pd.read_csv(results / "prcc.csv").query("output == 'top'").sort_values("prcc", key=abs).iloc[-1]
    assert f"top depends most on {strongest['parameter']} ({strongest['prcc']:+.2f})" in page
    assert set(re.findall(r'href="#([^"]+)"', page)) == set(re.findall(r' id="([^"]+)"', page))


def test_a_new_label_or_style_solves_nothing_again(tmp_path):
    sections = load_model("sir").system.sections()
    study = sir_study(outputs={"top": "peak(I)"}, keep=None, model=sections)
    run_study(study, tmp_path / "out")
    stamp = (tmp_path / "out/ensemble.h5").stat().st_mtime_ns
    sections["parameters"]["beta"]["label"] = "Contact rate"
    lines = (
        "axes.prop_cycle: cycler('color', ['111111', 'ff0000']) + cycler('ls', ['-', ':'])  # two",
        "text.usetex: True",
    )
    (tmp_path / "journal.mplstyle").write_text("\n".join(lines))
    run_study(study | {"figures": {"style": str(tmp_path / "journal.mplstyle"), "formats": "svg"}}, tmp_path / "out")
    (tmp_path / "journal.mplstyle").unlink()
    svg = (tmp_path / "out/prcc-tornado-top.svg").read_text()
    assert "Contact rate" in svg and "#ff0000" in svg and (tmp_path / "out/ensemble.h5").stat().st_mtime_ns == stamp
    assert "Contact rate" in texts(odesweep.figures(tmp_path / "out")["prcc-tornado-top"])
    assert "stays as it was stored" not in (tmp_path / "out/report.html").read_text()


def test_a_label_for_no_name_is_reported(results):
    assert load_study(sir_study(figures={"labels": {"betta": "b", "top": "t"}})).warnings == [
        "[figures] has a label for betta, which is no name in this study."
    ]
    with pytest.raises(InputError, match="betta"):
        odesweep.figures(results, labels={"betta": "b"})


def test_chapters_take_the_style(tmp_path):
    run_study({"model": "sir", "figures": {"formats": ["svg"]}, "chapters": {"a": {"r0": {}}}}, tmp_path)
    assert (tmp_path / "chapter-a/r0-matrix.svg").exists()
    assert "Infecting compartment" in texts(dict(odesweep.figures(tmp_path))["chapter-a/r0-matrix"])


@pytest.mark.parametrize(
    ("section", "said"),
    [
        ({"style": "gplot"}, "Did you mean 'ggplot'"),
        ({"style": "os.path"}, "not one of Matplotlib's styles"),
        ({"style": "missing.mplstyle"}, "missing.mplstyle"),
        ({"style": {"font": {"sise": 9}}}, "Did you mean 'font.size'"),
        ({"style": {"font.size": "big"}}, "does not suit font.size"),
        ({"style": {"savefig.dpi": 1e6}}, "from 50 to 1200"),
        ({"style": {"text.usetex": True}}, "cannot be set here"),
        ({"style": {"axes.prop_cycle": "cycler('color', [print(1)])"}}, "list of colours"),
        ({"formats": ["gif"]}, "Choose 'png'"),
        ({"labels": {"beta": r"$\betta$"}}, "labels.beta: this label cannot be typeset"),
        ({"labels": {"beta": "$\beta$"}}, "single quotes"),
    ],
)
def test_bad_settings_are_refused(section, said):
    with pytest.raises(InputError, match=said):
        load_study(sir_study(figures=section))


@pytest.mark.slow
def test_dollars_in_users_text_stay_dollars(tmp_path):
    odd = r"$\x$"
    model = Model(
        time_unit=odd,
        dimensions={"g": [odd, "b"]},
        parameters={"k": {"value": 1, "unit": odd}, "m[g]": 1},
        states={"x[g]": {"value": 1, "unit": odd}, "y": {"value": 1, "unit": odd}},
        controls={"u": {"min": 0, "max": 1, "about": odd}, "v": {"min": 0, "max": 1}},
        equations={"x[g]": "-(k + u) * m[g] * x[g]", "y": "-(k + v) * y"},
    )
    study = {"model": model, "time": {"end": 1, "every": 0.25}, "vary": {"k": {"spread": 0.2}, "m": {"spread": 0.2}}}
    study |= {"design": {"draws": 40}, "keep": {"trajectories": ["x", "y"]}, "scenarios": {odd: {"k": 2}}}
    study |= {"outputs": {"a[g]": "final(x[g])", "b": {"value": "final(y)", "unit": odd}}, "prcc": {}, "bands": {}}
    study |= {"sweep": {"k": [1, 2]}, "figures": {"formats": "svg"}, "sensitivity": {}}
    study["control"] = {
        "running_cost": "y + sum(x) + u^2 + v^2",
        "strategies": {odd: ["u"], "_v": ["v"]},
        "each_draw": False,
    }
    run_study(study, tmp_path)
    for name in "scenarios-time-y", "prcc-tornado-a", "control-plane", "sweep-b", "outputs-a":
        assert odd in re.sub(r"\s*<[^>]*>\s*", "", (tmp_path / f"{name}.svg").read_text()), name


@given(st.integers(-9, 12), st.sampled_from([0, 1, -3, 1e4]), st.floats(1, 9))
def test_a_tick_says_its_own_value(exponent, start, width):
    axes = drawn(lambda axes: axes.set_ylim(start * 10.0**exponent, (start + width) * 10.0**exponent))
    plain = str.maketrans("⁻⁰¹²³⁴⁵⁶⁷⁸⁹−", "-0123456789-", ",")
    for tick, label in zip(axes.get_yticks(), axes.get_yticklabels(), strict=True):
        text = re.sub(r"10(?=[⁻⁰¹²³⁴-⁹])", "1e", label.get_text()).replace("×1e", "e").translate(plain)
        assert float(text) == pytest.approx(tick, abs=1e-3 * width * 10.0**exponent, rel=0)
    assert not axes.yaxis.get_offset_text().get_text()


@pytest.mark.parametrize(
    ("unit", "end", "first"), [("day", 300, "Mar\n2024"), ("week", 300, "2025"), ("day", 9, "21 Feb\n2024")]
)
def test_time_is_shown_as_dates(unit, end, first):
    axes = drawn(lambda axes: time_axis(axes, [0, end]), origin="2024-02-20", time_unit=unit)
    dates = pd.Timestamp("2024-02-20") + pd.to_timedelta(axes.get_xticks() * (7 if unit == "week" else 1), "D").round(
        "s"
    )
    assert axes.get_xlabel() == "Date" and axes.get_xticklabels()[0].get_text() == first
    assert dates[0] == pd.Timestamp(first.replace("\n", " "))


def test_labels_of_points_avoid_the_line_and_each_other():
    points = np.array([[0, 0], [5, 1], [9, 5], [9.2, 5.3], [9.1, 9], [5.2, 1.5]])

    def draw(axes):
        axes.plot(*points[:3].T, "o-")
        axes.plot(*points[3:].T, "o")
        label_points(axes, points, [[f"strategy {i}"] for i in range(len(points))])

    axes = drawn(draw)
    boxes, line = [x.get_window_extent() for x in axes.texts], axes.transData.transform_path(axes.lines[0].get_path())
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))
    assert not any(line.intersects_bbox(box, filled=False) for box in boxes)
