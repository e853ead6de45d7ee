"""Monte Carlo for the partially shared subspace model."""

from pss.simulate._design import Design, paper_design
from pss.simulate._draw import Sample, Truth, draw
from pss.simulate._population import Population
from pss.simulate._run import run, sweep

__all__ = ["Design", "Population", "Sample", "Truth", "draw", "paper_design", "run", "sweep"]
