// An aquifer from above, 400 m by 200 m. Water enters upstream, and drains to a river.
// gmsh -2 smooth_aquifer.geo
h = 50; // The cell size. The solver refines where it needs to.

Point(1) = {0, 0, 0, h};     Point(2) = {400, 0, 0, h};
Point(3) = {400, 200, 0, h}; Point(4) = {0, 200, 0, h};

// The spill, and the well field of the waterworks.
Point(5) = {50, 115, 0, h / 2};  Point(6) = {70, 115, 0, h / 2};
Point(7) = {70, 135, 0, h / 2};  Point(8) = {50, 135, 0, h / 2};
Point(9) = {270, 70, 0, h / 2};  Point(10) = {290, 70, 0, h / 2};
Point(11) = {290, 90, 0, h / 2}; Point(12) = {270, 90, 0, h / 2};

For k In {0:2}
  For j In {1:4}
    Line(4 * k + j) = {4 * k + j, 4 * k + j % 4 + 1};
  EndFor
  Curve Loop(k + 1) = {4 * k + 1:4 * k + 4};
EndFor
Plane Surface(1) = {1, 2, 3};
Plane Surface(2) = {2};
Plane Surface(3) = {3};

Physical Surface("sand") = {1};
Physical Surface("spill") = {2};
Physical Surface("wells") = {3};
Physical Curve("upstream") = {4};
Physical Curve("river") = {2};
Physical Curve("sealed") = {1, 3};
