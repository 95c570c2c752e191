"""Reading exports with VTK itself."""

import numpy as np
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import reference
from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader


def read(path):
    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(path))
    reader.Update()
    return reader.GetOutput()


def interpolated(grid, name, local=(0.17, 0.31, 0.23)):
    """A point inside each cell, and an array's value there, both by VTK's own shape functions."""
    values = vtk_to_numpy(grid.GetPointData().GetArray(name))
    points, found = np.zeros((grid.GetNumberOfCells(), 3)), []
    for index, point in enumerate(points):
        cell = grid.GetCell(index)
        weights = np.zeros(cell.GetNumberOfPoints())
        cell.EvaluateLocation(reference(0), local, point, weights)
        found.append(weights @ values[[cell.GetPointId(i) for i in range(len(weights))]])
    return points[:, : cell.GetCellDimension()], np.array(found)


def sizes(grid, name):
    measure = vtkCellSizeFilter()
    measure.SetInputData(grid)
    measure.Update()
    return vtk_to_numpy(measure.GetOutput().GetCellData().GetArray(name))
