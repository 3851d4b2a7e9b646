function ddcbf_sound(endpoint, slot, csi, users, varargin)
% DDCBF_SOUND  Gives a ddcbf agent a sounding that was measured in a slot.
%   ddcbf_sound('tcp://127.0.0.1:5600', slot, csi, users, 'gain_db', gains, 'snr_db', snrs)
%   csi is [users, ports, antennas, subbands]. Add 'first_port' and 'ports', or 'first_subband' and
%   'subbands', for a part of the channel; those count from 0. 'cqi_db' has NaN for users of other
%   cells. See also DDCBF_BEAMS.
  ddcbf_ask(endpoint, struct('v', 1, 'type', 'sounding', 'slot', slot, 'users', users, ...
                             'csi', ddcbf_array(csi, 4), varargin{:}));
end
