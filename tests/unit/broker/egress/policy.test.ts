import fc from 'fast-check';
import { expect, test } from 'vitest';
import { createPolicy, isPublicAddress } from '../../../../src/broker/egress/policy.js';
import { upstreamProxyFor } from '../../../../src/broker/egress/upstream-proxy.js';
import { parseAllowRule } from '../../../../src/protocol/allow-rule.js';

const policy = (allow, hosts = [], open = false) => createPolicy(allow, { hosts }, open);
const at = (host, port = 443) => ({ host, port });

test('rules are read in one spelling', () => {
  expect(parseAllowRule(' Bücher.Example. ')).toEqual({
    kind: 'host',
    host: 'xn--bcher-kva.example',
    ports: [80, 443],
  });
  expect(parseAllowRule('*.example.com:8443')).toEqual({
    kind: 'subdomains',
    domain: 'example.com',
    ports: [8443],
  });
  expect(parseAllowRule('[2001:DB8:0::1]:22')).toEqual({ kind: 'host', host: '2001:db8::1', ports: [22] });
});

test.each([
  ['https://example.com/x', 'as in "example.com"'],
  ['10.0.0.0/8', 'name each host'],
  ['example.com:0', '1 to 65535'],
  ['*', '*.example.com'],
  ['pip', 'pypi'],
  ['', 'preset'],
  ['localhost:80', 'host.docker.internal:80'],
  ['host.docker.internal', 'add the port'],
  ['0x7f.1', 'four decimal'],
])('the rule %j is refused with a remedy', (rule, remedy) => {
  expect(() => parseAllowRule(rule)).toThrow(remedy);
});

test('only addresses on the open internet are public', () => {
  const closed =
    '0.0.0.0 10.1.2.3 100.64.0.1 127.0.0.1 169.254.169.254 168.63.129.16 172.16.0.1 192.168.0.1 198.18.0.1 224.0.0.1 ' +
    '255.255.255.255 :: ::1 ::8.8.8.8 fe80::1 fe80::1%eth0 fd00:ec2::254 fec0::1 ff02::1 2001::1 64:ff9b:1::1 nonsense';
  expect(closed.split(' ').filter(isPublicAddress)).toEqual([]);
  expect(['8.8.8.8', '172.32.0.1', '2606:4700::1111'].map(isPublicAddress)).toEqual([true, true, true]);
});

test('a wrapped IPv4 address is judged as itself', () => {
  const first = fc.oneof(fc.constantFrom(10, 127, 169, 192), fc.nat(255));
  const property = fc.property(first, fc.nat(255), fc.nat(255), fc.nat(255), (a, b, c, d) => {
    const plain = `${a}.${b}.${c}.${d}`;
    const hex = `${(a * 256 + b).toString(16)}:${(c * 256 + d).toString(16)}`;
    return [`::ffff:${plain}`, `64:ff9b::${hex}`, `2002:${hex}::1`].every(
      (form) => isPublicAddress(form) === isPublicAddress(plain),
    );
  });
  fc.assert(property, { seed: 1, numRuns: 500 });
});

test('names match by host, subdomain, port and preset', () => {
  const { checkName } = policy(['*.example.com', 'db.test:5432', 'npm', '*.internal:8080']);
  for (const target of [at('a.b.example.com'), at('db.test', 5432), at('registry.npmjs.org')])
    expect(checkName(target)).toBeUndefined();
  expect(checkName(at('example.com'))?.message).toContain('add "example.com"');
  expect(checkName(at('badexample.com'))?.message).toContain('not allowed');
  expect(checkName(at('a.example.com', 22))?.message).toContain('add "a.example.com:22"');
  expect(checkName(at('pypi.org'))?.message).toContain('add "pypi"');
  expect(checkName(at('host.docker.internal', 8080))?.message).toContain('not allowed');
});

test("a non-public address must be listed, or be this machine's own registry", () => {
  expect(policy(['a.test']).checkAddress(at('a.test'), '10.0.0.5')?.message).toContain('add "10.0.0.5:443"');
  expect(policy(['a.test', '10.0.0.5']).checkAddress(at('a.test'), '10.0.0.5')).toBeUndefined();
  const hosts = [
    { ...at('own.test'), preset: 'npm', trusted: true },
    ...['project.test', '10.0.0.9', 'host.docker.internal'].map((host) => ({
      ...at(host),
      preset: 'npm',
      trusted: false,
    })),
  ];
  const setup = policy([], hosts, true);
  expect(setup.checkAddress(at('own.test'), '10.0.0.5')).toBeUndefined();
  expect(setup.checkName(at('project.test'))).toBeUndefined();
  expect(setup.checkAddress(at('project.test'), '10.0.0.5')?.message).toContain('not a public address');
  expect(setup.checkName(at('10.0.0.9'))?.message).toContain('not a public address');
  expect(setup.checkName(at('host.docker.internal'))?.message).toContain('not allowed');
  expect(policy(['pypi'], hosts).checkName(at('own.test'))?.message).toContain('add "npm"');
});

test('NO_PROXY takes domains, ports and ranges', () => {
  const proxies = { https: 'proxy.test:8080', noProxy: '.corp.test, a.test:8443,10.0.0.0/8' };
  const targets = [at('x.corp.test'), at('a.test', 8443), at('10.1.1.1'), at('a.test'), at('notcorp.test')];
  expect(targets.map((target) => Boolean(upstreamProxyFor(proxies, 'https', target)))).toEqual([
    false,
    false,
    false,
    true,
    true,
  ]);
  expect(() => upstreamProxyFor({ https: 'socks5://proxy.test' }, 'https', at('a.test'))).toThrow(
    'HTTPS_PROXY',
  );
});
