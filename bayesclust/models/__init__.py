"""The four model classes. Import them from `bayesclust`."""
