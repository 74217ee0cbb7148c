"""Checks of what users pass.

A public function checks its arguments once. The stages that it calls take them as they are.
"""
