"""CellML imports and COMBINE archives, and what they may not reach."""

import zipfile

import numpy as np
import pytest
from systems import approx

import lcjax

MILLISECOND = '<units name="ms"><unit units="second" prefix="milli"/></units>'


def cellml(body, version="1.1"):
    namespace = f"http://www.cellml.org/cellml/{version}#"
    return (
        f'<model name="m" xmlns="{namespace}" xmlns:cellml="{namespace}" '
        f'xmlns:xlink="http://www.w3.org/1999/xlink">{body}</model>'
    )


def imported(path, *names, ref="decay"):
    rows = (f'<component name="{name}" component_ref="{ref}"/>' for name in names)
    return f'<import xlink:href="{path}">{"".join(rows)}</import>'


def main(path="parts/decay.cellml"):
    links = (
        f'<connection><map_components component_1="clock" component_2="{name}"/>'
        '<map_variables variable_1="t" variable_2="t"/></connection>'
        for name in "ab"
    )
    clock = '<variable name="t" units="ms" public_interface="out"/>'
    return cellml(
        f'{imported(path, "a", "b")}{MILLISECOND}<component name="clock">{clock}</component>'
        + "".join(links)
    )


DECAY = cellml(
    '<import xlink:href="../units.cellml"><units name="ms" units_ref="ms"/></import>'
    '<units name="rate"><unit units="ms" exponent="-1"/></units><component name="decay">'
    '<variable name="t" units="ms" public_interface="in"/>'
    '<variable name="x" units="dimensionless" initial_value="2"/>'
    '<variable name="k" units="rate" initial_value="0.5"/>'
    '<math xmlns="http://www.w3.org/1998/Math/MathML"><apply><eq/>'
    "<apply><diff/><bvar><ci>t</ci></bvar><ci>x</ci></apply>"
    "<apply><times/><apply><minus/><ci>k</ci></apply><ci>x</ci></apply></apply></math></component>"
)
FILES = {"main.cellml": main(), "parts/decay.cellml": DECAY, "units.cellml": cellml(MILLISECOND)}


def written(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    return folder / next(iter(files))


def archived(folder, files, *models, master=None):
    rows = (
        f'<content location="./{name}" format="http://identifiers.org/combine.specifications/'
        f'cellml.1.1" master="{str(name == master).lower()}"/>'
        for name in models
    )
    with zipfile.ZipFile(folder / "study.omex", "w", zipfile.ZIP_DEFLATED) as archive:
        if models:
            archive.writestr("manifest.xml", f"<omexManifest>{''.join(rows)}</omexManifest>")
        for name, text in files.items():
            archive.writestr(name, text)
    return folder / "study.omex"


def assert_two_decays(model):
    assert sorted(model.state_names) == ["a.x", "b.x"]
    assert model.equations.seconds == approx(1e-3)
    rates = model.with_parameters({"b.k": 3}).vector_field(0.0, model.initial_state)
    assert dict(zip(model.state_names, np.array(rates), strict=True)) == {"a.x": -1, "b.x": -6}


def test_imports_are_resolved_and_saved_in_one_file(tmp_path):
    model = lcjax.load_model(written(tmp_path / "model", FILES))
    assert_two_decays(model)
    lcjax.save_model(model, model.initial_state, tmp_path / "copy.cellml")
    assert_two_decays(lcjax.load_model(tmp_path / "copy.cellml"))


def test_a_changed_import_is_read_again(tmp_path):
    lcjax.load_model(written(tmp_path, FILES))
    changed = FILES | {"parts/decay.cellml": DECAY.replace('"0.5"', '"0.25"')}
    assert lcjax.load_model(written(tmp_path, changed)).parameters["a.k"] == 0.25


def test_another_folder_is_read_only_if_it_is_allowed(tmp_path):
    written(tmp_path, FILES)
    linked = written(tmp_path / "model", {"linked.cellml": main("link.cellml")})
    (tmp_path / "model" / "link.cellml").symlink_to(tmp_path / "parts" / "decay.cellml")
    paths = "../parts/decay.cellml", tmp_path / "parts" / "decay.cellml"
    for index, path in enumerate((*paths, None)):
        file = written(tmp_path / "model", {f"{index}.cellml": main(path)}) if path else linked
        with pytest.raises(lcjax.InputError, match=r"outside the model's folder.*import_from"):
            lcjax.load_model(file)
        assert_two_decays(lcjax.load_model(file, import_from=tmp_path))


BRANCHING = {
    f"{level}.cellml": cellml(imported(f"{level + 1}.cellml", "decay", "other"))
    for level in range(40)
} | {"40.cellml": cellml('<component name="decay"/>')}


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"a.cellml": main("https://example.invalid/decay.cellml")}, "Nothing is fetched"),
        ({"a.cellml": main("gone.cellml")}, "gone.cellml, which is"),
        ({"a.cellml": main("a.cellml")}, "circular: a.cellml imports a.cellml"),
        ({"a.cellml": main("b.cellml"), "b.cellml": main("a.cellml")}, "circular"),
        (FILES | {"parts/decay.cellml": cellml("")}, "cannot be resolved"),
        (FILES | {"units.cellml": '<!DOCTYPE a [<!ENTITY e "1">]>' + cellml("")}, "entity"),
        (FILES | {"units.cellml": "<a>" * 200 + "</a>" * 200}, "nested deeper"),
        (FILES | {"units.cellml": cellml(" " * 10_000_000)}, "limit of 10 MB"),
        (BRANCHING, "beyond the limit"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_imports_are_refused_in_a_folder_and_in_an_archive(files, message, tmp_path):
    for path in (written(tmp_path, files), archived(tmp_path, files, next(iter(files)))):
        with pytest.raises(lcjax.InputError, match=message):
            lcjax.load_model(path)


def test_an_archive_gives_its_master_or_the_model_that_is_named(tmp_path):
    assert_two_decays(lcjax.load_model(archived(tmp_path, FILES, *FILES, master="main.cellml")))
    with pytest.raises(lcjax.InputError, match=r"several models.*study\.omex/main\.cellml"):
        lcjax.load_model(archived(tmp_path, FILES, *FILES))
    assert_two_decays(lcjax.load_model(tmp_path / "study.omex" / "main.cellml"))
    with pytest.raises(lcjax.InputError, match="no manifest"):
        lcjax.load_model(archived(tmp_path, FILES))


def test_nothing_outside_an_archive_is_read(tmp_path):
    written(tmp_path, FILES)
    with pytest.raises(lcjax.InputError, match="Nothing outside an archive"):
        lcjax.load_model(archived(tmp_path, {"main.cellml": main()}, "main.cellml"))
    with pytest.raises(lcjax.InputError, match="not in the archive"):
        lcjax.load_model(archived(tmp_path, {}, "../main.cellml"))


def test_a_damaged_archive_is_named(tmp_path):
    path = archived(tmp_path, FILES, "main.cellml")
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(lcjax.InputError, match="damaged archive"):
        lcjax.load_model(path)


@pytest.mark.parametrize(
    "compression", [zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_LZMA]
)
def test_only_what_is_opened_counts_towards_the_limits_of_an_archive(compression, tmp_path):
    path = archived(tmp_path, FILES, "main.cellml")
    with zipfile.ZipFile(path, "a", compression) as archive:
        archive.writestr("results.csv", b"0" * 12_000_000)
    assert_two_decays(lcjax.load_model(path))
    assert_two_decays(lcjax.load_model(path / "main.cellml"))
    with pytest.raises(lcjax.InputError, match=r"results\.csv in study\.omex is larger"):
        lcjax.load_model(path / "results.csv")


def renamed(text, names):
    for old, new in names.items():
        text = text.replace(f'"{old}"', f'"{new}"').replace(f"<ci>{old}<", f"<ci> {new} <")
    return text


@pytest.mark.parametrize(
    ("version", "names"),
    [
        ("1.1", {"a": "_model"}),
        ("1.1", {"decay": "_decay", "m": "_m", "ms": "_ms", "rate": "_1_per_ms", "t": "_t"}),
        ("1.1", {"b": "in", "k": "label", "x": "__x"}),
        ("1.0", {"b": "2nd", "k": "1_k", "x": "_1", "rate": "1ms", "m": "2001_model"}),
    ],
)
def test_names_that_only_cellml_1_allows_are_read(version, names, tmp_path):
    a, b, k, x = (names.get(name, name) for name in "abkx")
    files = {name: renamed(text, names) for name, text in FILES.items()}
    leaf = files["parts/decay.cellml"]
    alone = renamed(MILLISECOND, names) + leaf.partition("</import>")[2].removesuffix("</model>")
    alone = cellml(alone.replace(' public_interface="in"', ""), version)
    for path, component in (
        (written(tmp_path, files), b),
        (archived(tmp_path, files, "main.cellml"), a),
        (written(tmp_path, {"alone.cellml": alone}), names.get("decay", "decay")),
    ):
        model = lcjax.load_model(path).with_parameters({f"{component}.{k}": 3})
        model = model.with_initial_state({f"{component}.{x}": 5})
        lcjax.save_model(model, model.initial_state, tmp_path / "copy.cellml", overwrite=True)
        for each in (model, lcjax.load_model(tmp_path / "copy.cellml")):
            assert min(each.vector_field(0.0, each.initial_state)) == -15
            assert each.equations.seconds == approx(1e-3)


def test_ids_and_units_of_cellml_1_survive_an_import(tmp_path):
    more = (
        '<units name="ten"><unit units="second" prefix="deka"/></units>'
        '<component xmlns:cmeta="http://www.cellml.org/metadata/1.0#" cmeta:id="c" name="decay">'
        '<variable name="T" units="celsius" initial_value="37"/>'
        '<variable name="wait" units="ten" initial_value="1"/>'
    )
    files = FILES | {"parts/decay.cellml": DECAY.replace('<component name="decay">', more)}
    model = lcjax.load_model(written(tmp_path, files))
    assert_two_decays(model)
    assert model.parameters["b.T"] == 37
