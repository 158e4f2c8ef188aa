"""``epimix simulate`` and ``epimix study``."""

from __future__ import annotations

from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from epimix.cli import options
from epimix.cli.options import DESIGNS, FollowUp, Options, Overwrite, Prior, Seed, Texts, Undated, Untested, grouped
from epimix.cli.terminal import say, show_facts, show_table

if TYPE_CHECKING:
    from epimix.analysis.rates import Rates
    from epimix.data.population import Population

People = Annotated[str, Argument(help="villages, schools-and-workplaces, or a file with one row a person.")]
Size = Annotated[Texts, Option(help="A preset's size, as in households=1000. Repeatable.")]
Design = Annotated[str, Option(help=DESIGNS)]


def _population(source: str, size: Texts, table: Options) -> Population:
    import epimix as em

    presets: Options = {
        "villages": em.Population.villages,
        "schools-and-workplaces": em.Population.schools_and_workplaces,
    }
    if Path(source).is_file() and not size:
        return em.read_population(source, **table)
    if source not in presets or table:
        raise ValueError(
            f"Give a file with its reading options, or one of {', '.join(presets)} with --size; not {source!r}."
        )
    return presets[source](**{k: options.notation(v, "--size") for k, v in options.pairs(size, "--size").items()})


def _rates(texts: Texts) -> list[Rates]:
    """Every combination of the values given."""
    from dataclasses import fields

    from epimix.analysis.rates import Rates
    from epimix.errors import unknown

    given, valid, grid = options.pairs(texts, "--rate"), [f.name for f in fields(Rates)], []
    for values in product(*(text.split(",") for text in given.values())):
        arguments: Options = {}
        for name, value in zip(given, values, strict=True):
            parameter, _, label = name.partition("[")
            if parameter not in valid:
                raise unknown("rate", parameter, valid)
            if label and parameter in given:
                raise ValueError(f"Give {parameter} either once for all, or once for each name.")
            number = options.notation(value, "--rate")
            arguments[parameter] = arguments.get(parameter, {}) | {label[:-1]: number} if label else number
        if not arguments:
            raise ValueError("Give the rates, as in --rate lambda_H=0.3 --rate lambda_G=0.6 --rate lambda_C=0.6.")
        grid.append(Rates(**arguments))
    return grid


@grouped(table=options.table_options, assumptions=options.assumption_options)
def simulate(
    population: People,
    *,
    out: Annotated[Path, Option(help="The CSV file for the line list.")],
    rate: Annotated[Texts, Option(help="As in lambda_H=0.3 or 'lambda_G[school]=1.2'. Repeatable.")] = None,
    size: Size = None,
    assumptions: Options,
    index_cases: Annotated[int | None, Option(help="How many, chosen at random; one by default.")] = None,
    index_id: Annotated[Texts, Option(help="An index case's id. Repeatable.")] = None,
    min_cases: Annotated[int, Option(help="Repeat until an outbreak has this many cases.")] = 0,
    until: Annotated[str | None, Option(help="Stop observing then.")] = None,
    start: Annotated[str | None, Option(help="The date of time 0, to write times as dates.")] = None,
    design: Design = "population",
    follow_up: FollowUp = None,
    coprimary: Annotated[float, Option(help="No contact falls ill within this long of the index case.")] = 0.0,
    infectious_before: Annotated[float, Option(help="Infectiousness starts this long before onset.")] = 0.0,
    undated: Undated = 0.0,
    untested: Untested = 0.0,
    table: Options,
    overwrite: Overwrite = False,
    seed: Seed = None,
) -> None:
    """Simulate one outbreak, and write its line list."""
    import epimix as em
    from epimix.utils.files import refuse_existing, write_csv

    if not overwrite:
        refuse_existing(out)
    rates, *others = _rates(rate)
    if others:
        raise ValueError("simulate takes one value for each rate, with a decimal point. A grid is for epimix study.")
    timing: Options = {"until": until, "start": start, "min_cases": min_cases, "seed": seed}
    timing |= {"design": design, "follow_up": follow_up, "coprimary": coprimary, "infectious_before": infectious_before}
    timing |= {"undated": undated, "untested": untested}
    people = _population(population, size, table)
    outbreak = em.simulate(people, rates, index_cases=index_cases, index_ids=index_id or None, **timing, **assumptions)
    frame = outbreak.to_frame()
    write_csv(frame.astype({name: int for name in ("case", "index_case") if frame[name].dtype == bool}), out, overwrite)
    show_facts(outbreak.describe())
    flags = {"design": design != "population" and design, "until": until, "coprimary": coprimary}
    flags |= {
        "since": getattr(outbreak, "since", None) is not None and (start or "0"),
        "infectious-before": infectious_before,
    }
    flags["kind"] = outbreak.kind == "complete" and "detection" in assumptions and "onsets"
    keys = [level.name for level in people.group_levels.values() if level.name in frame and "group" not in frame]
    reading = [*(f"--{name} {value}" for name, value in flags.items() if value), *(f"--groups {key}" for key in keys)]
    say(f"\nWrote {out}" + f". Read it with {' '.join(reading)}" * bool(reading))


@grouped(table=options.table_options, assumptions=options.assumption_options)
def study(
    population: People,
    *,
    out: Annotated[Path, Option(help="The study's folder. The same command resumes it.")],
    rate: Annotated[
        Texts, Option(help="As in lambda_H=0.3, or lambda_C=0.05,0.5 for a grid. Without any, drawn from the prior.")
    ] = None,
    view: Annotated[Texts, Option(help="complete, onsets, removals, augmented, exact or pseudo. Repeatable.")] = None,
    outbreaks: Annotated[int, Option(help="How many for each set of rates.")] = 100,
    size: Size = None,
    assumptions: Options,
    prior: Prior = None,
    min_cases: Annotated[int | None, Option(help="By default a tenth of the population.")] = None,
    index_cases: int = 1,
    resolution: Annotated[float | None, Option(help="Round the onsets down to this.")] = None,
    design: Design = "population",
    follow_up: FollowUp = None,
    until: Annotated[float | None, Option(help="Stop observing then.")] = None,
    undated: Undated = 0.0,
    untested: Untested = 0.0,
    table: Options,
    draws: int = 500,
    tune: int = 300,
    chains: int = 2,
    workers: Annotated[int | None, Option(help="Local processes; by default one a core.")] = None,
    scheduler: Annotated[str | None, Option(help="The address of a Dask scheduler.")] = None,
    seed: Seed = None,
) -> None:
    """Simulate and fit many outbreaks, to learn what data like these can tell."""
    import matplotlib

    import epimix as em
    from epimix.studies.run import USUAL_VIEWS
    from epimix.utils.files import write_csv, writing_together

    matplotlib.use("agg")
    rates = _rates(rate) if rate else None
    result = em.study(
        _population(population, size, table),
        rates or "prior",
        views=view or USUAL_VIEWS,
        design=design,
        follow_up=follow_up,
        until=until,
        undated=undated,
        untested=untested,
        outbreaks=outbreaks,
        min_cases=min_cases,
        index_cases=index_cases,
        resolution=resolution,
        priors=options.priors_from(prior),
        draws=draws,
        tune=tune,
        chains=chains,
        workers=workers,
        client=scheduler,
        out=out,
        seed=seed,
        **assumptions,
    )
    # These are views of the saved replicates, so writing them again loses nothing.
    summary = result.summary
    tables = {"table": result.table, "replicates": result.replicates, "summary": summary.reset_index()}
    plots = ("bias", "width", "coverage", "ranks")
    with writing_together(out, [*(f"{n}.csv" for n in tables), *(f"{n}.png" for n in plots)], overwrite=True) as new:
        for name, frame in tables.items():
            write_csv(frame, new / f"{name}.csv")
        for name in plots if result.table["parameter"].notna().any() else ():
            (result.plot_ranks() if name == "ranks" else result.plot(name))[0].figure.savefig(new / f"{name}.png")
    show_facts(result.describe() | {f"scenario {i}": str(one) for i, one in enumerate(rates or ())})
    shown = ["bias", "bias_se", "width", "coverage", "coverage_se", "correlation", *["rank_p"] * (rates is None)]
    show_table(summary[shown][~summary.index.get_level_values("parameter").astype(str).str.match("p_H|pi_")])
    say(f"\nWrote the tables and plots in {out}")
