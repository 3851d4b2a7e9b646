function reply = ddcbf_ask(endpoint, request)
% Sends a struct to an agent, and returns its reply.
  bytes = pack(request);
  if numel(bytes) > 17 * 2^20
    error('ddcbf:refused', 'the message has %d bytes; the limit is 17 MiB', numel(bytes));
  end
  reply = unpack(exchange(endpoint, bytes), 1);
  if strcmp(reply.type, 'error'), error('ddcbf:refused', '%s', reply.message); end
end

function bytes = exchange(endpoint, bytes)
  persistent context sockets
  timeout_ms = 2000;
  octave = exist('OCTAVE_VERSION', 'builtin') > 0;
  if ~isobject(sockets), sockets = containers.Map(); end
  if ~isKey(sockets, endpoint) && octave
    pkg('load', 'zeromq');
    sockets(endpoint) = zmq_socket(ZMQ_DEALER);
    zmq_connect(sockets(endpoint), endpoint);
  elseif ~isKey(sockets, endpoint)
    if isempty(context), context = org.zeromq.ZContext(); end
    socket = context.createSocket(org.zeromq.SocketType.DEALER);
    socket.setReceiveTimeOut(timeout_ms);
    socket.connect(endpoint);
    sockets(endpoint) = socket;
  end
  socket = sockets(endpoint);
  if octave
    zmq_send(socket, bytes);
    room = 2^25;
    bytes = [];
    if zmq_poll(socket, timeout_ms), bytes = zmq_recv(socket, room); end
  else
    socket.send(typecast(bytes, 'int8'), 0);
    bytes = typecast(int8(socket.recv(0)), 'uint8');
  end
  if isempty(bytes)
    remove(sockets, endpoint);  % so that a late reply is not taken for the next slot's
    if octave, zmq_close(socket); else, socket.close(); end
    error('ddcbf:timeout', 'no reply from %s; is its agent running?', endpoint);
  end
  bytes = reshape(bytes, 1, []);
end

function bytes = pack(x)  % msgpack; every number goes as a double, which the agent accepts
  big = @(value) fliplr(typecast(value, 'uint8'));
  if isstruct(x)
    items = cellfun(@pack, [fieldnames(x), struct2cell(x)].', 'UniformOutput', false);
    bytes = [223, big(uint32(numel(items) / 2)), items{:}];
  elseif ischar(x)
    bytes = [219, big(uint32(numel(x))), uint8(x)];
  elseif isa(x, 'uint8')
    bytes = [198, big(uint32(numel(x))), x];
  elseif isscalar(x) && isnan(x)
    bytes = uint8(192);  % nil
  elseif isscalar(x)
    bytes = [203, big(double(x))];
  else
    items = arrayfun(@pack, double(x), 'UniformOutput', false);
    bytes = [221, big(uint32(numel(x))), items{:}];
  end
end

function [x, at] = unpack(bytes, at)  % the msgpack types that a reply to a slot holds
  tag = double(bytes(at));
  width = sum([1 2 4 8 1 2 4 8 1 2 4 8 1 2 4 2] .* (tag == [196:198, 203:211, 217:220]));
  field = bytes(at + (1:width));
  n = polyval([0, double(field)], 256);
  at = at + 1 + width;
  if tag < 128 || (tag >= 204 && tag <= 207)
    x = n + tag * (tag < 128);
  elseif tag >= 224
    x = tag - 256;
  elseif tag >= 208 && tag <= 211
    x = double(typecast(fliplr(field), sprintf('int%d', 8 * width)));
  elseif tag < 144
    x = struct();
    for i = 1:tag - 128
      [key, at] = unpack(bytes, at);
      [x.(key), at] = unpack(bytes, at);
    end
  elseif tag < 160 || tag == 220
    x = zeros(1, n + (tag - 144) * (tag < 160));
    for i = 1:numel(x), [x(i), at] = unpack(bytes, at); end
  elseif tag == 192
    x = NaN;
  elseif tag == 194 || tag == 195
    x = tag == 195;
  elseif tag == 203
    x = typecast(fliplr(field), 'double');
  else
    n = n + (tag - 160) * (tag < 192);
    x = bytes(at:at + n - 1);
    at = at + n;
    if tag < 196 || tag > 198, x = char(x); end
  end
end
