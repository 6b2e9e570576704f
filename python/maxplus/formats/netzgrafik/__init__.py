"""The JSON export of Netzgrafik-Editor, in its old and its new schema.

The schema is in `documentation/technical` of
https://github.com/OpenRailAssociation/netzgrafik-editor-frontend. A *trainrun* is a line with a
frequency, and consists of *sections* between *nodes*. A section ends in a *port* at each of its
nodes. A *transition* joins two ports of one trainrun, and a *connection* is a planned transfer.
In this package, a *leg* is a section in one direction, and a *part* is a maximal chain of sections.
"""
