"""``epimix forecast`` and ``epimix what-if``."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from epimix.cli import options
from epimix.cli.options import Options, Overwrite, Texts
from epimix.cli.terminal import say, show_table

Saved = Annotated[Path, Argument(help="The folder that epimix fit wrote, or a posterior.nc.")]
Scenario = Annotated[
    Texts,
    Option(
        help="NAME=INTERVENTION, as in 'isolate=Isolation(delay=1, compliance=0.8)', 'react=Closure.after(cases=3, "
        "duration=7)', \"shut=Closure(('2024-03-18', None))\", 'jab=Vaccination(0.7)' or \"open=Lift('holiday')\". "
        "Several go in [brackets]. Repeatable."
    ),
]
Draws = Annotated[int, Option(help="How many simulations.")]
VarName = Annotated[str | None, Option(help="Which outbreak, if the model had several.")]


def _scenarios(texts: Texts) -> Options:
    named = [text if "=" in text.partition("(")[0] else f"scenario {k}={text}" for k, text in enumerate(texts or (), 1)]
    return {name: options.notation(text, "--scenario") for name, text in options.pairs(named, "--scenario").items()}


def forecast(
    result: Saved,
    horizon: Annotated[int, Option(help="How many days, or units of time, after the fit's --until.")] = 14,
    scenario: Scenario = None,
    out: Annotated[Path | None, Option(help="A folder for forecast.csv and forecast.png.")] = None,
    overwrite: Overwrite = False,
    draws: Draws = 400,
    seed: int = 0,
    var_name: VarName = None,
) -> None:
    """Forecast a running outbreak from a saved fit, with and without interventions."""
    import epimix as em
    from epimix.answers.forecast import forecast_summary
    from epimix.plots.drawing import canvas
    from epimix.posterior.fit import Fit
    from epimix.utils.files import refuse_existing, write_csv, writing_together

    files = ("forecast.csv", "forecast.png")
    refuse_existing(*(out / name for name in files if out and not overwrite))  # type: ignore[operator]
    idata = em.load(result)
    table = em.forecast(idata, horizon, scenarios=_scenarios(scenario), draws=draws, seed=seed, var_name=var_name)
    days = table[table["scenario"] == "baseline"].groupby("time")["cases"]
    ends = {"median": 0.5, "lower": 0.025, "upper": 0.975}
    daily = days.agg(**{name: lambda v, q=q: round(v.quantile(q)) for name, q in ends.items()})  # type: ignore[call-overload]
    show_table(daily.set_axis(daily.index.astype(str)), "New cases if nothing changes, with 95% ranges")
    show_table(forecast_summary(table)[list(ends)].round().astype(int), "New cases in all")
    say("\nThis assumes that rates stay as they were, and that the last days are fully reported.")
    if out is not None:
        with writing_together(out, files, overwrite) as new:
            write_csv(table, new / files[0])
            figure, (ax,) = canvas(1, layout="tight")
            em.plots.forecast(table, Fit.of(idata, var_name).analysis.data, ax=ax)
            figure.savefig(new / files[1], dpi=130)
        say(f"Wrote {' and '.join(files)} in {out}")


def what_if(
    result: Saved,
    scenario: Scenario = None,
    counterfactual: Annotated[
        bool, Option("--counterfactual", help="Ask about this very outbreak, and not about others like it.")
    ] = False,
    until: Annotated[str | None, Option(help="Count cases up to then; not with --counterfactual.")] = None,
    out: Annotated[Path | None, Option(help="A CSV file for the table.")] = None,
    overwrite: Overwrite = False,
    draws: Draws = 400,
    seed: int = 0,
    var_name: VarName = None,
) -> None:
    """Count the cases that interventions would avert, from a saved fit."""
    import epimix as em
    from epimix.utils.files import refuse_existing, write_csv

    if not scenario:
        raise ValueError("Give at least one --scenario, as in 'isolate=Isolation(delay=1)'. See --help for others.")
    if counterfactual and until is not None:
        raise ValueError("--counterfactual counts cases for as long as they were observed, so takes no --until.")
    refuse_existing(*[out] * (out is not None and not overwrite))  # type: ignore[arg-type]
    given: Options = {"draws": draws, "seed": seed, "var_name": var_name} | ({} if counterfactual else {"until": until})
    table = (em.counterfactual if counterfactual else em.what_if)(em.load(result), _scenarios(scenario), **given)
    about = (
        "this very outbreak" if counterfactual else "outbreaks like this one (for this very one, add --counterfactual)"
    )
    show_table(table.round().astype(int), f"Cases in {about}, with 95% intervals")
    if out is not None:
        write_csv(table.reset_index(), out, overwrite)
