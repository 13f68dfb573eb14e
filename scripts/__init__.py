"""Programs that use the library. The problems that they and the tests share are at this level."""
