function array = ddcbf_array(csi, axes)
% The wire's form of an array of that many axes. The wire is row-major.
  values = reshape(permute(csi, axes:-1:1), 1, []);
  parts = reshape(single([real(values); imag(values)]), 1, []);
  shape = arrayfun(@(axis) size(csi, axis), 1:axes);
  array = struct('dtype', 'complex64', 'shape', shape, 'data', typecast(parts, 'uint8'));
end
