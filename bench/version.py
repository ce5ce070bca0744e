"""The version that results cite. It is not read from the installed metadata, which a clone's code can outrun."""

VERSION = "0.4.0"
