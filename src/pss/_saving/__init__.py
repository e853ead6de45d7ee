"""The versioned files of pss, and the pickles of earlier releases."""
