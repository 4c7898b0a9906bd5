"""The `evshare` command. Each subcommand parses its arguments and calls the library."""

import warnings
from typing import Any

import click

from evshare.cli.data import download, init, inspect
from evshare.cli.evaluate import benchmark, compare, report, reproduce
from evshare.cli.explore import demo, size, vary
from evshare.cli.flags import import_option, show_tracebacks
from evshare.cli.streams import spell_what_cannot_be_encoded
from evshare.cli.train import train
from evshare.errors import EvshareError
from evshare.tracebacks import kept_traceback
from evshare.version import __version__


class _Commands(click.Group):
    """Shows bad input as a message instead of a traceback."""

    def main(self, *args: Any, **options: Any) -> Any:
        spell_what_cannot_be_encoded()
        return super().main(*args, **options)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            with warnings.catch_warnings():
                warnings.showwarning = lambda message, *_, **__: click.echo(f"Warning: {message}", err=True)
                return super().invoke(ctx)
        except BrokenPipeError:
            raise  # click ends quietly
        except (EvshareError, OSError) as error:
            click.ClickException(str(error)).show()
            show_tracebacks([kept_traceback(error)])
            ctx.exit(1)
        except KeyboardInterrupt:
            click.echo("\nInterrupted. What was saved under --out is kept.", err=True)
            ctx.exit(130)


@click.group(
    cls=_Commands,
    commands=[benchmark, compare, demo, download, init, inspect, report, reproduce, size, train, vary],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(__version__)
def main() -> None:
    """Compare controllers for energy sharing between EV charging stations."""


for _command in (benchmark, compare, inspect, report, size, train, vary):
    import_option(_command)
