import numpy as np
import pytest

from packwatch.cells.curve_distance import (
    Clusters,
    cluster,
    compare,
    fuzzy_curves,
    mean_distances,
    pair_distances,
    weighted_mean_distance,
)
from tests.support.cells import TABLE_I_V, TABLE_II_MD_V, a123_curves, like_the_papers, suspects


def test_the_papers_table_1_gives_its_table_2():
    assert mean_distances(TABLE_I_V).round(4).tolist() == TABLE_II_MD_V


def test_the_weighted_mean_distance_favours_near_cells():
    distances_v = np.array([[0, 0.01, 0.05], [0.01, 0, 0.05], [0.05, 0.05, 0]])
    near, far = np.exp(-0.08), np.exp(-2)
    expected_v = (0.01 * near + 0.05 * far) / (near + far)
    found_v = [weighted_mean_distance(row, cell) for cell, row in enumerate(distances_v)]
    assert found_v == pytest.approx([expected_v, expected_v, 0.05])


def test_a_cell_far_from_all_others_still_has_a_weighted_mean_distance():
    distances_v = pair_distances(np.array([[3.7], [3.7], [0.7]]), 2)
    assert weighted_mean_distance(distances_v, 2) == pytest.approx(3)


def test_a_pair_distance_is_the_mean_gap_whichever_curve_is_higher():
    assert pair_distances(np.array([[1.0, 2.0], [2.0, -1.0]]), 0).tolist() == [0, 2]


def test_clusters_come_largest_first_and_stop_at_two_percent_left():
    current_a = np.array([-20.0, 0, 30, 60])
    voltage_v = np.array([[4.0, 3.8, 3.6, 3.4], [4.1, 3.8, 3.5, 3.2]])
    clusters = cluster(current_a, voltage_v, np.array([20.0, 50, 29, 1]), 2, 0.02)
    assert clusters.volume == pytest.approx(np.array([[50, 29, 20]] * 2), abs=0.01)
    assert clusters.current_a == pytest.approx(np.array([[0, 30, -20]] * 2), abs=0.01)
    assert clusters.voltage_v == pytest.approx(voltage_v[:, [1, 2, 0]], abs=1e-4)


def test_a_cluster_settles_where_its_volume_is_largest():
    rng = np.random.default_rng(0)
    current_a, voltage_v = rng.normal(10, 1, 60), rng.normal(3.7, 0.01, (1, 60))
    first = cluster(current_a, voltage_v, np.ones(60), 2, 0.02).volume[0, 0]
    at_a, at_v = np.mgrid[8:12:0.02, 3.68:3.72:0.0002][..., None]
    covers = np.exp(-(((current_a - at_a) / 2) ** 2 + ((voltage_v - at_v) / 0.02) ** 2) / 2)
    assert first == pytest.approx(covers.sum(axis=-1).max(), rel=1e-3)


def test_the_curve_follows_heavy_clusters_and_bridges_rules_without_any():
    current_a = np.array([[-20.0, -10, 0, 0, 50, 60]])
    voltage_v = 3.7 - 0.003 * current_a + [0, 0, 0.01, -0.09, 0, 0]
    at_a = np.linspace(-20, 60, 80)
    curves_v = fuzzy_curves(Clusters(current_a, voltage_v, np.array([[5, 5, 9, 1, 5, 5.0]])), at_a)
    assert curves_v[0] == pytest.approx(3.7 - 0.003 * at_a, abs=1e-4)


def test_a_steady_current_gives_no_curves():
    assert compare(np.full(9, 5.0), np.linspace(3, 4, 18).reshape(2, 9), np.ones(9)) is None


@pytest.mark.parametrize("old", range(6))
def test_of_six_cells_like_the_papers_the_aged_one_is_the_most_distant(old):
    result = like_the_papers(seed=old, old=old).result()
    assert result.most_distant_cell == old + 1
    assert suspects(result) == [old]


def test_the_worn_a123_cell_has_the_steeper_curve():
    at_a, curves_v = a123_curves()
    healthy_ohm, worn_ohm = -np.polyfit(at_a, curves_v.T, 1)[0]
    assert worn_ohm > healthy_ohm > 0
