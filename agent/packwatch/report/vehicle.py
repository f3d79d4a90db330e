"""What a vehicle's page shows. A plot for which there is no data is None."""

from collections.abc import Iterator
from typing import Any

from markupsafe import Markup

from packwatch.messages import (
    BalancingMessage,
    CapacityMessage,
    CellsMessage,
    HealthMessage,
    OcvMessage,
    RankingMessage,
)
from packwatch.ocv import rule_sentences
from packwatch.ranking import differences_by_pack, saved_fit
from packwatch.report import capacity, plots
from packwatch.report import findings as words
from packwatch.report.canvas import Pen, pens_for
from packwatch.report.capacity_plot import soh_over_time
from packwatch.report.cell_findings import asks_for_action
from packwatch.report.electrodes import differential_voltage, losses
from packwatch.report.findings import Findings
from packwatch.report.page import ReportData

DIFFERENCE_UNITS = ("A", "A", "V")  # of D1, D2 and D3


def contents(data: ReportData) -> dict[str, Any]:
    findings = data.findings
    pens = pens_for(_pack_names(data))
    return {
        "data": data,
        "single_pack": findings.single_pack,
        "ranking": findings.ranking,
        "headlines": _headlines(findings),
        "pens": pens,
        "health": next(iter(findings.latest(HealthMessage)), None),
        **_capacity(data, pens),
        **_ranking(data, pens),
        **_electrodes(data, pens),
        "differences": list(_differences(data)),
        "cells": [
            (one, plots.cell_deviations(one) if one.resistance_deviation_pct else None)
            for one in findings.latest(CellsMessage)
        ],
        **_ocv(findings.latest(OcvMessage), pens),
        "balancing": [
            (one, _balancing(list(data.setpoints[one.pack])))
            for one in findings.latest(BalancingMessage)
        ],
    }


def _pack_names(data: ReportData) -> list[str]:
    """In the order of the configuration, which the pairs follow."""
    ranking = data.findings.ranking
    names = [name for pair in ranking.pairs for name in (pair.a, pair.b)] if ranking else []
    names += (one.pack for one in data.findings.latest(CapacityMessage))
    names += (one.pack for one in data.findings.latest(OcvMessage))
    return list(dict.fromkeys(names))


def _headlines(findings: Findings) -> list[str]:
    """The verdict, and then whatever else asks for action."""
    headlines = [words.verdict(findings.ranking) if findings.ranking else "No verdict yet."]
    if findings.single_pack:
        headlines = [capacity.headline(findings.single_pack)]
    return headlines + [
        f"{one.pack}: {words.cells_sentence(one)}"
        for one in findings.latest(CellsMessage)
        if asks_for_action(one)
    ]


def _capacity(data: ReportData, pens: dict[str, Pen]) -> dict[str, Any]:
    latest, history = data.findings.latest(CapacityMessage), data.capacities
    has_trend = len({one.time for one in history}) > 1
    return {
        "capacities": latest,
        "capacity_table": capacity.table(latest, data.true_ah),
        "capacity_notes": capacity.notes(latest),
        "soh_plot": soh_over_time(history, pens) if has_trend else None,
    }


def _ranking(data: ReportData, pens: dict[str, Pen]) -> dict[str, Markup | None]:
    drawn: dict[str, Markup | None] = dict.fromkeys(
        ["capacity_plot", "scores_plot", "ranks_plot", "trend_plot"]
    )
    ranking, history = data.findings.ranking, _since_first_result(data.rankings)
    if ranking and ranking.status == "ok" and ranking.pairs:
        drawn["scores_plot"] = plots.pair_scores(ranking, list(pens))
    if ranking and ranking.capacity:
        drawn["capacity_plot"] = plots.capacities(ranking, data.true_pct)
    if len(history) > 1 and pens:
        drawn["ranks_plot"] = plots.ranks_over_time(history, list(pens))
    if sum(bool(one.capacity) for one in history) > 1:
        drawn["trend_plot"] = plots.capacities_over_time(history, pens)
    return drawn


def _electrodes(data: ReportData, pens: dict[str, Pen]) -> dict[str, Any]:
    fit = saved_fit(data.state)
    if fit is None or not pens.keys() >= set(fit.packs):
        return {"dva_plot": None}
    return {"dva_plot": differential_voltage(fit, pens), "losses": list(losses(fit)), "fit": fit}


def _since_first_result(rankings: list[RankingMessage]) -> list[RankingMessage]:
    first = next((index for index, one in enumerate(rankings) if one.status == "ok"), len(rankings))
    return rankings[first:]


def _differences(data: ReportData) -> Iterator[tuple[bool, Markup | None]]:
    """For D1, D2 and D3: whether any was taken, and the plot. Nothing without the agent's state."""
    for by_pack, unit in zip(differences_by_pack(data.state), DIFFERENCE_UNITS, strict=False):
        taken = any(one.size >= 2 for one in by_pack.values())
        telling = any(one.is_informative for one in by_pack.values())
        yield taken, plots.differences(by_pack, unit) if telling else None


def _ocv(messages: list[OcvMessage], pens: dict[str, Pen]) -> dict[str, Any]:
    curves = [one for one in messages if one.status == "ok"]
    return {
        "ocv": messages,
        "curves": curves,
        "rules": {one.pack: rule_sentences(one) for one in curves},
        "ocv_plot": plots.ocv_curves(curves, pens) if curves else None,
        "ic_plot": plots.incremental_capacity(curves, pens) if curves else None,
    }


def _balancing(setpoints: list[BalancingMessage]) -> Markup | None:
    worked = any(one.mode != "idle" for one in setpoints)
    return plots.balancing(setpoints) if worked and len(setpoints) > 1 else None
