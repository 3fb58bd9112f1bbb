/** Which of this machine's logins a run may use. */
import { UsageError } from '../../../core/errors.js';
import {
  type AllowRule,
  DEFAULT_PORTS,
  formatHostPort,
  parseAllowRule,
} from '../../../protocol/allow-rule.js';
import { messageOf } from '../../../protocol/error-details.js';
import { matchesRule } from '../policy.js';
import type { Login } from './login.js';

export interface LoginGrants {
  covers(login: Login): boolean;
  /** Says how to grant a login that is not covered. */
  remedy(login: Login): string;
}

/** `policy` is the `logins` key of a server's or MCP's policy. Without one, ORCHEX_LOGINS decides, or all are granted. */
export function loginGrants(policy: string[] | undefined, env: NodeJS.ProcessEnv): LoginGrants {
  const rules = policy?.map(parseAllowRule) ?? rulesOf(env.ORCHEX_LOGINS);
  return {
    covers: (login) =>
      rules?.some((rule) =>
        rule.kind === 'preset'
          ? rule.preset.replace('yarn', 'npm') === login.preset
          : matchesRule(rule, login),
      ) ?? true,
    remedy({ host, port }) {
      const rule = DEFAULT_PORTS.includes(port) && host.includes('.') ? host : formatHostPort(host, port);
      return `add "${rule}" to ${policy ? 'the policy key "logins"' : 'ORCHEX_LOGINS'}`;
    },
  };
}

function rulesOf(text = ''): AllowRule[] | undefined {
  try {
    return text.trim() === 'none' ? [] : text.match(/[^\s,]+/g)?.map(parseAllowRule);
  } catch (error) {
    throw new UsageError(`ORCHEX_LOGINS must be "none", or a list of network rules. ${messageOf(error)}`);
  }
}
