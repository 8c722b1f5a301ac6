"""The Hydra configs. This file lets Hydra find them inside an installed package."""
