"""The figure class of our plots. Importing this module imports matplotlib."""

import matplotlib.pyplot as plt
from matplotlib.figure import Figure


class ShownOnceFigure(Figure):
    """A figure that a notebook shows once when a cell both makes and returns it."""

    def _repr_html_(self) -> str | None:
        # The inline backend shows every figure that is still open at the end of a cell.
        if "inline" in plt.get_backend():
            plt.close(self)
        return super()._repr_html_()  # type: ignore[misc]
