from typer.testing import CliRunner

from crabjax.cli.app import app


def run(*arguments):
    return CliRunner().invoke(app, [str(word) for word in arguments], catch_exceptions=False)
