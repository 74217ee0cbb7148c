"""scikit-learn estimators. They need the extra: `pip install "jaxchol[sklearn]"`."""

try:
    from sklearn.utils.validation import validate_data as _  # noqa: F401
except ImportError as error:
    raise ImportError(
        'jaxchol.sklearn needs scikit-learn 1.6 or later: pip install "jaxchol[sklearn]".'
    ) from error

from jaxchol.sklearn._classifiers import ConditionalNeighborsClassifier, VecchiaClassifier
from jaxchol.sklearn._regressor import VecchiaRegressor

__all__ = ["ConditionalNeighborsClassifier", "VecchiaClassifier", "VecchiaRegressor"]

# Reprs and pickles then name this module, wherever the code lives.
for _name in __all__:
    globals()[_name].__module__ = __name__
