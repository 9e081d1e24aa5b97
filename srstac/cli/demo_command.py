"""`srstac demo`"""

import click


@click.command("demo")
@click.option("--out", default="demo", show_default=True, metavar="DIR", help="Where to write.")
def command(out: str) -> None:
    """Sharpen the sample scene, and rank methods on a simulated stack of it. Needs no network."""
    from srstac.cli.compare_command import ranking
    from srstac.demo import DATES, run_demo

    demo = run_demo(out)
    click.echo(f"On {DATES} dates simulated from the sample scene:\n\n{ranking(demo.comparison)}\n")
    click.echo(f"COGs and STAC items: {demo.catalog}")
    click.echo(f"Before and after:    {demo.picture}")
    click.echo(f"Open the report:     {demo.report}")
