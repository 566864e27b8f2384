"""The shares of classes, from one table of counts. They need no regression, and so none of the other rooms."""
