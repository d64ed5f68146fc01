"""The family dojo-pbe by its former names. This file goes once its importers use `families.DOJO`."""

from acecli.io.pseudo.families import DOJO

FAMILY = DOJO.name
INSTALL = DOJO.install_command
members = DOJO.members
is_installed = DOJO.is_installed
find = DOJO.find
installed_file = DOJO.installed_file
