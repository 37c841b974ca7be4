"""The papers' figures: `python -m experiments.figures [--quick] [NAME...]`.

A figure is a function `figure_NAME` in any module of this folder. It runs presets of
conf/experiment/ through `lab`, draws on `figure`, and returns what it measured, a line each:

    def figure_dfw_rate(lab: Lab, figure: Figure) -> list[str]:
        "The docstring's first line describes it in --help."
        sweep = lab.sweep("dfw_rate", quick=["stop.iterations=50"])
        (axes,) = panels(figure)  # from fwcli.report.style
        ...

For a median and a band over seeds, see `aligned` and `band` in fwcli.report.overlay.
"""
