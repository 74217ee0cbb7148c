"""The library, as the stages of the method. docs/development.md has their order."""
