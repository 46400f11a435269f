"""What a round tells its user of all that it assumes or leaves out."""

from collections.abc import Iterator

from epijax.hubs._plan import Plan
from epijax.hubs._series import DAY, Series
from epijax.hubs._sources import Sources
from epijax.hubs._tasks import allowed_in
from epijax.runtime._errors import DataWarning, listing, warn


def line_of(plan: Plan) -> str:
    kind = "locations" if plan.target.free == ["location"] else "strata"
    places = f"{len(plan.places)} {kind}, " * (len(plan.places) > 1)
    origin = f", from `{plan.source}`" * (plan.source != plan.target.id)
    return f"{plan.target.id}: {places}{plan.dates[0]} to {plan.dates[-1]}{origin}"


def notes_on(series: Series, plans: list[Plan]) -> Iterator[str]:
    """For a series, and the targets that it answers."""
    signal, calendar, target = series.signal, series.calendar, plans[0].target
    if str(calendar.zero) != target.reference and allowed_in(target.tasks, "horizon"):
        yield f"Horizon 0 of `{plans[0].source}` ends on {calendar.zero}."
    if series.has_negatives:
        yield f"The values of `{signal.name}` that are under 0 are taken as missing."
    last, ends = signal.dates[-1], zip(signal.axis()[1], signal.last_reports(), strict=True)
    if early := [f"{label} ({end.date()})" for label, end in ends if end < last]:
        yield f"The reports of `{signal.name}` end early for {', '.join(early)}."

    skipping: dict[str, list[str]] = {}  # by what is skipped, the targets
    for plan in plans:
        for name in plan.target.free:
            given = {place.ids[name] for place in plan.places}
            if absent := [x for x in allowed_in(plan.target.tasks, name) if x not in given]:
                skipped = f"{name} {listing(absent, len(absent))}"
                skipping.setdefault(skipped, []).append(plan.target.id)
        if cuts := plan.question.changes:
            yield f"`{plan.target.id}` has the cut-offs {cuts} per 100,000."
    for skipped, targets in skipping.items():
        yield f"Skipped in {listing(targets)}, for lack of data: {skipped}."


def warn_if_stale(series: Series) -> None:
    signal, calendar, last = series.signal, series.calendar, series.last
    # Daily reports often lag by some days.
    if signal.dates[-1] + max(7, calendar.days) * DAY <= last:
        due = calendar.date_of(calendar.horizon_by(last))
        warn(
            f"The data of `{signal.name}` end on {signal.dates[-1]}, though the round could use "
            f"them up to {due}. Check that they are the latest.",
            DataWarning,
        )


def why_nothing(reasons: dict[str, str], sources: Sources) -> str:
    """`reasons` says, by target, why each is left out."""
    own = {target: reason for target, reason in reasons.items() if target in sources.by_target}
    if len({*own.values()}) == 1:
        return next(iter(own.values()))
    if own:
        return " ".join(f"For `{target}`: {reason}" for target, reason in own.items())
    if not sources.signals:
        return " ".join([f"The data hold none of {listing(reasons)}.", *sources.notes])
    return (
        f"The data hold {listing(signal.name for signal in sources.signals)}, and the hub asks for "
        f"{listing(reasons)}. Name the hub's target in `targets`, and choose its rows with "
        'where={"COLUMN": "VALUE"} or its column with columns=["COLUMN"].'
    )
