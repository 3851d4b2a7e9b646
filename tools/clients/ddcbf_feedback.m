function ddcbf_feedback(endpoint, slot, users, sinr_db)
% DDCBF_FEEDBACK  Tells a ddcbf agent what SINR the beams of a slot gave some users.
%   ddcbf_feedback('tcp://127.0.0.1:5600', slot, users, sinr_db)
%   See also DDCBF_BEAMS.
  ddcbf_ask(endpoint, struct('v', 1, 'type', 'feedback', 'slot', slot, 'users', users, ...
                             'sinr_db', sinr_db));
end
