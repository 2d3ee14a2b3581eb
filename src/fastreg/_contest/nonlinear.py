"""The same decisions for a nonlinear problem, made on its linearization at a first solution."""

from __future__ import annotations

from dataclasses import replace

from fastreg._certify.report import Answer
from fastreg._contest.decide import Decision, decide, is_settled
from fastreg._methods.nonlinear.linearization import Linearization
from fastreg._pose.menu import Menu
from fastreg._problem.nonlinear import Nonlinear
from fastreg._problem.settings import Settings
from fastreg._rules.automatic import Auto
from fastreg._rules.selectors import ByRule, Selector
from fastreg._run import descend
from fastreg.misfits import Misfit


def decide_and_descend(
    problem: Nonlinear,
    menu: Menu,
    misfit: Misfit,
    selector: Selector,
    method: str,
    settings: Settings,
) -> tuple[Answer, Linearization]:
    decision = Decision(menu, misfit)
    if not is_settled(menu, misfit):
        damped = selector.lam != 0
        first = replace(problem, linear=replace(menu.stand_in, box=problem.linear.box))
        quiet = settings._replace(rtol=None, monitor=settings.monitor.muted())
        here = descend(first, ByRule(Auto()) if damped else selector, method, quiet)[1]
        linearized = replace(here.problem, terms=menu.problem.terms).without_start()
        decision = decide(replace(menu, problem=linearized), misfit, damped, settings)
        chosen, centre = decision.menu.problem, problem.linear.prior(0)
        menu = replace(
            decision.menu, problem=replace(menu.problem, terms=chosen.terms, misfit=chosen.misfit)
        )
        candidates = (
            each if each.x is None else replace(each, x=problem.presented(each.x + centre))
            for each in decision.candidates
        )
        decision = decision._replace(candidates=tuple(candidates))
        problem = replace(problem, start=here.u, first_fit=here.fit)
    answer, here = descend(replace(problem, linear=menu.posed), selector, method, settings)
    return decision.stamped(answer), here
