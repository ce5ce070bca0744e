function [V, U] = my_batch_method(instances)
% Matched beams at equal power, for many draws in one call. The next line asks for that.
% cranbench:batch
[draws, K, ~, NM] = size(instances.H);
if isfield(instances, 'G') || isfield(instances, 'F') || max(instances.groups) < K || numel(instances.p_rrh) > 1
    error('cranbench:declined', 'it needs one site, unicast and no energy users');
end
beams = conj(reshape(instances.H(:, :, 1, :), draws, K, NM));    % In draw d, IU k receives H(d, k, 1, :) * x.
beams = beams ./ max(vecnorm(beams, 2, 3), realmin) * sqrt(instances.p_rrh / K);
V = zeros(draws, K + 1, NM, instances.streams_access);           % V(:, 1, :, :) is the broadcast.
V(:, instances.groups + 1, :, 1) = beams;
U = [];                                                          % Only wireless fronthaul needs it.
end
