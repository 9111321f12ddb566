"""The package's shape: which way imports run, and what is public."""

import ast
import graphlib
import inspect
import re
import subprocess
import sys
from os.path import commonprefix
from typing import Any

import pytest
from statsmodels.tsa.statespace.mlemodel import MLEModel, MLEResults
from support import ROOT, series

import marstab

ORDER = [
    "community",
    "files",
    "data",
    "reshape",
    "specification",
    "statespace",
    "estimation",
    "fit",
    "hypothesis",
    "resampling",
    "prediction",
    "validation",
    "selection",
    "checks",
    "what_if",
    "treatments",
    "narrative",
    "result_classes",
    "through_time",
    "storage",
    "statsmodels_api",
    "results",
    "model",
    "comparing",
    "datasets",
    "analysis",
    "cli",
]
ANYONE = {
    "_version",
    "_base",
    "_findings",
    "_obstacles",
    "_progress",
    "numerics",
    "dynamics",
    "families",
    "report",
}
EXTRAS = ["matplotlib", "openpyxl", "xlrd", "pooch", "rdata", "dask", "distributed"]


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        yield from (name.split(".")[1] for name in names if name.startswith("marstab."))


def test_imports_run_one_way():
    paths = [
        path
        for path in (ROOT / "marstab").rglob("*.py")
        if path.parent.name != "marstab" or not path.name.startswith("__")
    ]
    assert len(paths) > 50
    for path in paths:
        part = path.relative_to(ROOT / "marstab").parts[0].removesuffix(".py")
        allowed = (
            {part, "_base", "_findings", "numerics"}
            if part in ANYONE
            else ANYONE | set(ORDER[: ORDER.index(part) + 1])
        )
        assert set(imported_parts(path)) <= allowed, path


def modules():
    paths = (ROOT / "marstab").rglob("*.py")
    names = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in paths}
    return {name.removesuffix(".__init__"): path for name, path in names.items()}


def test_no_files_or_folders_import_each_other_in_a_cycle():
    """An import joins the two files, and also the two folders in which their paths part."""
    known, graph = modules(), {}
    for name, path in known.items():
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module in known:
                for alias in node.names:
                    target = f"{node.module}.{alias.name}"
                    one, other = name.split("."), (target if target in known else node.module)
                    graph.setdefault(name, set()).add(other)
                    other = other.split(".")
                    depth = len(commonprefix([one, other])) + 1
                    if depth <= min(len(one), len(other)):
                        graph.setdefault((*one[:depth],), set()).add((*other[:depth],))
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) > len(known)


def test_only_public_classes_and_functions_warn():
    public = {
        *marstab.__all__,
        "StateSpaceResults",
        "_defined",
        "_prepare",
    }  # These serve MAR1 and the command.
    warning = set()
    for path in modules().values():
        for owner in ast.parse(path.read_text("utf-8")).body:
            calls = (x.func for x in ast.walk(owner) if isinstance(x, ast.Call))
            if any(getattr(call, "id", None) in ("warn", "warned") for call in calls):
                warning.add(owner.name)
    assert warning - public == {"warned"}


def test_the_changelog_opens_with_this_version_and_versions_rise():
    text = (ROOT / "CHANGELOG.md").read_text("utf-8")
    versions = [tuple(map(int, x.split("."))) for x in re.findall(r"^## ([\d.]+)", text, re.M)]
    assert ".".join(map(str, versions[0])) == marstab.__version__
    assert len(versions) > 1 and versions == sorted(set(versions), reverse=True)


def test_the_command_reaches_into_no_fit_and_the_mathematics_into_no_figure():
    for path in (ROOT / "marstab" / "cli").glob("*.py"):
        assert not set(ORDER[ORDER.index("statespace") : ORDER.index("storage")]) & set(
            imported_parts(path)
        )
        tree = ast.parse(path.read_text("utf-8"))
        uses = (node for node in ast.walk(tree) if isinstance(node, ast.Attribute))
        private = {x.attr for x in uses if x.attr[0] == "_" and ast.unparse(x.value) != "self"}
        assert private <= {"__version__", "_replace", "_make", "_fields"}, path
    for path in (ROOT / "marstab" / "dynamics").glob("*.py"):
        assert "report" not in set(imported_parts(path))


def test_importing_and_fitting_load_no_extra():
    code = (
        "import sys, marstab; data = marstab.Community([[0.5]], 1).simulate(50, rng=0);"
        "str(marstab.MAR1(data).fit().bootstrap(50).summary());"
        f"print([name for name in {EXTRAS} if name in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_a_missing_extra_is_named_with_its_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"pip install matplotlib.*\[plot\]"):
        marstab.MAR1(series()).fit().plot_network()


def test_the_public_names_are_those_promised_and_all_are_documented():
    added = {
        marstab.MAR1: "constraints cross_validate find_breaks fit_cls plot_rolling rolling select",
        marstab.MAR1Results: "A B C D Q R amplification at_bound bootstrap community "
        "compare_lr_test converged diagnostics eigenvalues fevd long_term_change modes "
        "links obs_error_sensitivity peaks random_effects shrinkage "
        "plot_coefficients plot_eigenvalues plot_ellipse plot_fit plot_network "
        "plot_obs_error_sensitivity plot_sensitivity plot_stability press_response profile "
        "pulse_response reactivity recovery rsquared sensitivity sensitivity_sums stability "
        "stationary_cov stationary_mean test_reactivity to_frame transition variance_sources "
        "worst_perturbation rates stability_over_time lyapunov_exponent plot_stability_over_time "
        "answer coefficient_table stability_table group_differences rsquared_pooled rsquared_adj "
        "test_causality plot_links plot_pulse_response plot_press_response "
        "time_effects random_B random_B_sd stability_by_label plot_random_B "
        "loadings factors robustness scenario keystones portfolio variance_partition risk "
        "plot_scenario plot_risk plot_variance_partition effects growth",
    }
    standard = MLEModel(series(), 1, initialization="approximate_diffuse", k_posdef=1)
    inherited = {*dir(standard), *dir(standard.smooth([])), *dir(MLEResults), "mle_retvals"}
    for kind, names in added.items():
        assert {name for name in dir(kind) if name[0] != "_"} - inherited == set(names.split())
        assert all(inspect.getdoc(getattr(kind, name)) for name in names.split())
    api = (ROOT / "docs" / "api.md").read_text("utf-8")
    grouped = re.findall(r":: MAR1Results\.(\w+)", api)
    assert set(added[marstab.MAR1Results].split()) - set(grouped) == {"rsquared_adj"}
    assert all(
        f"marstab.{name}" in api and getattr(marstab, name).__doc__ for name in marstab.__all__
    )


@pytest.mark.parametrize(
    ("ours", "base"), [(marstab.MAR1, MLEModel), (marstab.MAR1Results, MLEResults)]
)
def test_the_two_classes_are_flat_and_their_methods_have_true_signatures(ours, base):
    own_classes = ours.__mro__[: ours.__mro__.index(base)]
    assert len(own_classes) <= 2
    methods = {name: x for kind in own_classes for name, x in vars(kind).items() if name[0] != "_"}
    for name, member in methods.items():
        function = getattr(member, "fget", getattr(member, "__func__", member))
        if inspect.isfunction(function) and function.__name__ != "<lambda>":
            signature = inspect.signature(function)
            assert signature.return_annotation not in (signature.empty, "Any", Any), name
            assert all(x.kind != x.VAR_POSITIONAL for x in signature.parameters.values()), name


def test_each_main_call_has_an_example():
    calls = {
        marstab: "MAR1 Community compare prepare read_table",
        marstab.MAR1: "from_formula fit select cross_validate",
        marstab.MAR1Results: "answer summary links stability bootstrap diagnostics get_forecast "
        "coefficient_table stability_table group_differences test_causality test_reactivity",
        marstab.BootstrapResults: "conf_int contrast",
    }
    docs = {name: getattr(owner, name).__doc__ for owner in calls for name in calls[owner].split()}
    assert not [name for name, text in docs.items() if ">>>" not in text]
