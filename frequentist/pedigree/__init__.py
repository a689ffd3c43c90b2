"""Families: who descends from whom, and sums over their genotypes. From none of the papers.

| module | job |
|---|---|
| `tree` | parents, ancestors and the relationship matrix |
| `peeling` | the likelihood with one locus's genotypes summed out, and their law given the data |
"""
