"""Physical groups that overlap."""

import numpy as np
import pytest

import sdg_dolfinx as sdg
from sdg_dolfinx.mesh.tags import UNTAGGED, Tags, merge_groups
from tests.io.geo import measure, read_geo
from tests.known_solutions import refined_at

# Three unit squares in a row.
STRIP = """
For k In {0:2}
  Rectangle(k + 1) = {k, 0, 0, 1, 1};
EndFor
Coherence;
e = 1e-3;
west() = Curve In BoundingBox {-e, -e, -e, e, 2, e};
east() = Curve In BoundingBox {3 - e, -e, -e, 4, 2, e};
Physical Surface("front", 1) = {1, 2}; Physical Surface("back", 2) = {2, 3};
Physical Surface("first", 3) = {1};
Physical Curve("west", 1) = {west()}; Physical Curve("east", 2) = {east()};
Physical Curve("ends", 3) = {west(), east()};
Physical Curve("all", 4) = CombinedBoundary {Surface{:};};
"""
AREAS = {"front": 2, "back": 2, "first": 1}
LENGTHS = {"west": 1, "east": 1, "ends": 2, "all": 8}


def check_groups(mesh, cell_tags, facet_tags):
    for tags, sizes in [(cell_tags, AREAS), (facet_tags, LENGTHS)]:
        for name, size in sizes.items():
            assert measure(mesh, tags.dim, tags.find(tags.names[name])) == pytest.approx(size)


@pytest.mark.parallel
@pytest.mark.parametrize("version", [2.2, 4.1])
def test_each_group_is_whole_after_refining_saving_and_loading(shared_path, version):
    with pytest.warns(UserWarning, match="groups that overlap"):
        mesh, cells, facets = read_geo(shared_path, STRIP + f"Mesh.MshFileVersion = {version};")
    check_groups(mesh, cells, facets)
    tags = {"cell_tags": cells, "facet_tags": facets}
    problem = sdg.ConvectionDiffusion(
        mesh, diffusion=1, source={"first": 0, "back": 3}, bcs=[sdg.Dirichlet(0, "ends")], **tags
    )
    u = refined_at(sdg.discretise(problem), [0, 0], 2)
    solution = sdg.Solution.of(sdg.solve_galerkin(u))
    assert solution.refined_mesh.num_cells > mesh.topology.index_map(2).size_global
    solution.save(shared_path / "u.h5")
    for result in (solution, sdg.load(shared_path / "u.h5")):
        check_groups(result.mesh, result.cell_tags, result.facet_tags)
        # u = 2 x - 1.5 (x - 1)², the second term from x = 1 on.
        for where, flux in [("west", 2), (2, 4), ("ends", 6), (4, 6), (["west", "all"], 6)]:
            assert result.flux(where).mean == pytest.approx(flux, rel=1e-4)
        for where, integral in [("first", 1), ("front", 3.5), (2, 4)]:
            assert result.integral(where=where).mean == pytest.approx(integral, rel=1e-4)
    with pytest.raises(ValueError, match="two values for cell tag 'back'"):
        sdg.ConvectionDiffusion(mesh, diffusion={"front": 1, "back": 2}, **tags)


def test_choosing_groups(shared_path):
    mesh, cells, facets = read_geo(shared_path, STRIP, tags=["all", "back"])
    assert (cells.names, facets.names) == ({"back": 2}, {"all": 4})
    assert measure(mesh, 2, cells.indices) == pytest.approx(2)
    with pytest.raises(ValueError, match=r"tags names \['south'\].*'west'"):
        sdg.read_mesh(shared_path / "mesh.msh", tags="south")


@pytest.mark.parametrize("seed", range(20))
def test_any_sets_can_be_found_again(seed):
    rng = np.random.default_rng(seed)
    size = 12
    groups = {tag: rng.integers(size, size=rng.integers(1, size)) for tag in (-2, 0, 1, 2, 7)}
    listed = {UNTAGGED: np.arange(size)} | groups
    entities = np.concatenate(list(listed.values()))
    values = np.repeat(list(listed), [len(members) for members in listed.values()])
    tags = Tags(*merge_groups(entities, values, {}))
    for tag, members in groups.items():
        assert set(np.flatnonzero(tags.find(tag, "where"))) == set(members)
