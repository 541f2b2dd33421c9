"""What `npg fit` prints."""

from npg_jax.api.fitting import SalesAnalysis, FittedMarket
from npg_jax.cli import console
from npg_jax.cli.equilibrium import show as show_equilibria
from npg_jax.report.wording import count, number


def show_notes(analysis: SalesAnalysis) -> None:
    for reason, rows in analysis.sales.skipped.items():
        listed = ", ".join(map(str, rows[:5])) + (", ..." if len(rows) > 5 else "")
        console.note(f"Skipped {count(len(rows), 'row')} ({reason}): {listed}")
    for warning in analysis.warnings:
        console.warn(warning)


def show(analysis: SalesAnalysis) -> None:
    for index, (name, market) in enumerate(analysis.markets.items()):
        _show("\n" * bool(index) + f"{name}: " * bool(analysis.options.by), market)


def _show(prefix: str, market: FittedMarket) -> None:
    fit, counts = market.fit, market.described
    rows = [(key, getattr(fit, key), error) for key, error in fit.stderr.items()]
    rows += [(term.name, effect, error) for term, effect, error in fit.effects]
    notes = [
        f"R² = {fit.r_squared:.3f} over {count(counts['rows'], 'row')}; "
        f"{counts['sold_out_rows']:,} sold out, {counts['skipped_rows']:,} skipped",
        f"Elasticity at the mean price: {number(fit.elasticity, 7)}",
    ]
    if fit.first_stage_f is not None:
        notes.append(f"The first stage's F: {number(fit.first_stage_f)}")
    if fit.effects and market.equilibria:
        notes.append("The equilibria have the controls at their means.")
    console.print_table(
        f"{prefix}{fit.demand.capitalize()} demand, by {fit.method}",
        "\n".join(notes),
        ["", "estimate", "standard error"],
        [[name, number(value, 8), number(error, 7)] for name, value, error in rows],
        labels=1,
    )
    if market.equilibria:
        print()
        show_equilibria(market.equilibria)
