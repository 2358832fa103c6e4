"""Running the command line in this process."""

from click.testing import CliRunner

from bandfuse.cli import cli


def invoke(*arguments):
    """The result of a command, whatever its exit status. A traceback fails the test."""
    return CliRunner().invoke(cli, list(map(str, arguments)), catch_exceptions=False)


def run(line, status=0):
    """The result of a line whose words are single spaces apart, which must exit with `status`."""
    result = invoke(*line.strip(" ").split(" "))
    assert result.exit_code == status, result.output
    return result
