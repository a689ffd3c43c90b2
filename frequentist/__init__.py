"""The papers' estimators: arrays in, frozen dataclasses out. Internal to bayesclust, and free to change."""
