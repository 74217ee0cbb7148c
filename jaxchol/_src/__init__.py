"""The library, as the stages of the method. docs/development.md has their order."""

from jaxchol._src.backend import edition

edition.record()  # before anyone can hold a part of the library, and patch it
