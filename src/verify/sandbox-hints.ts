const NETWORK_ERROR =
  /\b(EAI_AGAIN|ENOTFOUND|ENETUNREACH)\b|could not resolve (host|proxy)|temporary failure (in name resolution|resolving)|name or service not known|network is unreachable|no such host|bad address '|UnknownHostException/i;

/** What to tell the user when a command failed with this output. */
export function networkHint(output: string): string | undefined {
  return NETWORK_ERROR.test(output)
    ? 'A sandbox has no network of its own. To reach a host, add it to sandbox.network.allow in the manifest.'
    : undefined;
}
