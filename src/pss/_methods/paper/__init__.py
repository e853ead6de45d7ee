"""The method of Yoon, Kim, Jung and Ahn: the steps that are its own."""
