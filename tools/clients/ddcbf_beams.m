function [w, reply] = ddcbf_beams(endpoint, slot, csi, users, serve, varargin)
% DDCBF_BEAMS  Asks a ddcbf agent for one slot's beams.
%   w = ddcbf_beams('tcp://127.0.0.1:5600', slot, csi, users, serve, 'csi_age', 1, ...)
%   csi is [users, antennas] and w is [serve, antennas]; csi * w.' is what each user receives.
%   Both may have a first axis of subbands.
%
%   [w, reply] = ddcbf_beams(endpoint, slot, [], [], serve, 'w_bits', 9, ...) decides from the
%   soundings of DDCBF_SOUND. w is then [subbands, layers, antennas], and reply has layers,
%   sinr_db (NaN with no layer), and with w_bits the packed bytes in w.data. Add
%   'band', [first count] for a part of the band, and 'layers' with NaN where the agent may choose.
%
%   Octave needs its zeromq package. MATLAB needs jeromq on its Java path (javaaddpath).
  request = struct('v', 1, 'type', 'slot', 'slot', slot, 'serve', serve, varargin{:});
  if ~isempty(csi)
    request.users = users;
    request.csi = ddcbf_array(csi, ndims(csi));
  end
  reply = ddcbf_ask(endpoint, request);
  shape = reply.w.shape;
  if isempty(reply.w.data)
    parts = [];
  elseif strcmp(reply.w.dtype, 'bfp')
    parts = unpack_blocks(reply.w);
  else
    parts = double(typecast(reply.w.data, 'single'));
  end
  w = permute(reshape(complex(parts(1:2:end), parts(2:2:end)), fliplr(shape)), numel(shape):-1:1);
end

function parts = unpack_blocks(w)
  count = 2 * w.shape(3);
  blocks = reshape(double(w.data), 1 + ceil(count * w.bits / 8), []);
  digits = mod(floor(reshape(blocks(2:end, :), 1, []) ./ 2 .^ (7:-1:0).'), 2);
  digits = reshape(digits, [], size(blocks, 2));
  places = [-2 ^ (w.bits - 1), 2 .^ (w.bits - 2:-1:0)];
  mantissas = reshape(places * reshape(digits(1:count * w.bits, :), w.bits, []), count, []);
  parts = mantissas .* 2 .^ blocks(1, :) * w.scale;
end
