"""`python -m acecli`"""

from acecli.cli.main import command

command()
