function [V, U] = my_method(instance)
% A whole method in one function: matched beams at equal power. Try `cranbench conform examples/my_method.m`.
[K, T, NM] = size(instance.H);
if isfield(instance, 'G') || isfield(instance, 'F')
    error('cranbench:declined', 'it needs wired fronthaul and no energy users');
end
M = instance.rrh_antennas;
V = zeros(numel(instance.weights), NM, instance.streams_access);
for k = 1:K
    j = instance.groups(k) + 1;                       % Row 1 is the broadcast.
    H = reshape(instance.H(k, :, :), T, NM);          % IU k receives H * x.
    beam = conj(H(1, :)) .* kron(instance.allowed(j, :), ones(1, M));
    V(j, :, 1) = V(j, :, 1) + beam / max(norm(beam), realmin);
end
powers = sum(reshape(sum(sum(abs(V) .^ 2, 1), 3), M, []), 1);
V = V / sqrt(max(powers(:) ./ instance.p_rrh));
U = [];                                               % Only wireless fronthaul needs it.
end
