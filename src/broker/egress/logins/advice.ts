const REFUSAL =
  /\b(E40[13]|40[13] \(?(Unauthori[sz]ed|Forbidden)|(status|code|error|got):? 40[13]|no token found)\b/i;

/**
 * Advice for a failed command whose output shows that a registry refused it. The broker reads no traffic to a
 * registry that it has no login for, so only the client's words tell of that.
 */
export function loginAdvice(output: string): string[] {
  if (!REFUSAL.test(output)) return [];
  return [
    "If a registry wants a login, put its address and the login in this machine's own settings: ~/.npmrc, ~/.netrc, " +
      "Cargo's credentials.toml or ~/.m2/settings.xml. On a server, these are the worker's.",
  ];
}
