import { isIP } from 'node:net';
import ipaddr from 'ipaddr.js';
import { SUPERVISOR_HOST } from '../../protocol/allow-rule.js';
import type { Target } from './target.js';

/** The proxies through which this machine reaches the network. Their URLs may hold credentials. */
export interface UpstreamProxies {
  http?: string;
  https?: string;
  noProxy?: string;
}

export function upstreamProxyFor(
  proxies: UpstreamProxies,
  scheme: 'http' | 'https',
  target: Target,
): URL | undefined {
  const proxy = proxies[scheme];
  if (!proxy || target.host === SUPERVISOR_HOST) return undefined;
  const exceptions = proxies.noProxy?.toLowerCase().match(/[^\s,]+/g) ?? [];
  if (exceptions.some((exception) => covers(exception, target))) return undefined;
  const url = URL.parse(proxy.includes('://') ? proxy : `http://${proxy}`);
  if (url && /^https?:$/.test(url.protocol)) return url;
  throw new Error(
    `this machine's proxy is not an http:// or https:// URL; correct ${scheme.toUpperCase()}_PROXY`,
  );
}

export function proxyAuthorization({ username, password }: URL): Record<string, string> {
  if (!username && !password) return {};
  const credentials = Buffer.from(unescape(`${username}:${password}`), 'latin1');
  return { 'proxy-authorization': `Basic ${credentials.toString('base64')}` };
}

/** Whether one entry of NO_PROXY applies to the target. */
function covers(exception: string, { host, port }: Target): boolean {
  if (exception === '*' || exception === host) return true;
  if (ipaddr.isValidCIDR(exception)) {
    const range = ipaddr.parseCIDR(exception);
    return (
      isIP(host) !== 0 && ipaddr.parse(host).kind() === range[0].kind() && ipaddr.parse(host).match(range)
    );
  }
  const [, name, onlyPort] = /^\*?\.?\[?(.*?)\]?(?::(\d+))?$/.exec(exception) ?? [];
  return (!onlyPort || Number(onlyPort) === port) && (host === name || host.endsWith(`.${name}`));
}
