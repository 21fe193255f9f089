"""`MultiSiteAR` fits many sites together. Its engine also serves one series of whole counts."""
