"""Posteriors of hazard shapes by quadrature."""
