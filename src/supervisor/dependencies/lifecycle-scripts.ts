import type { NodePackage } from './node-packages.js';
import { fields, strings } from './project-files.js';
import { inFolder, quote } from './shell-commands.js';

/** Steps that set up a developer's checkout and mean nothing in a sandbox. */
const CHECKOUT_STEP =
  /\b(husky|lefthook|simple-git-hooks|only-allow|is-ci|core\.hooksPath|pre-commit install)\b/;

export function onlyAppliesPatches({ json }: NodePackage): boolean {
  return /^(npx )?patch-package$/.test(String(fields(json.scripts).postinstall).trim());
}

/** The commands that stand for a package's own install scripts. */
export function lifecycleCommands(each: NodePackage, manager: string, isRoot: boolean): string[] {
  const scripts = fields(each.json.scripts);
  if (isRoot && onlyAppliesPatches(each)) delete scripts.postinstall;
  // `run NAME` brings its pre and post scripts along.
  const around = (name: string): string[] => (scripts[name] ? [name] : [`pre${name}`, `post${name}`]);
  const isNpmRoot = isRoot && manager === 'npm';
  const names = [...around('install'), ...(isNpmRoot ? ['prepublish', ...around('prepare')] : ['prepare'])];
  return names.flatMap((name) => {
    const script = strings(scripts[name])[0]?.trim();
    if (!script) return [];
    if (!CHECKOUT_STEP.test(script)) return [inFolder(each.folder, `${manager} run ${name}`)];
    // Only a plain chain can be taken apart safely.
    const steps = /[|(]|\bif\b/.test(script) ? [] : script.split(/&&|;/).map((step) => step.trim());
    const rest = steps
      .filter((step) => step && !CHECKOUT_STEP.test(step) && !/^(cd|\[|test) /.test(step))
      .join(' && ');
    if (!rest) return [];
    return [
      inFolder(
        each.folder,
        manager === 'npm' ? `npm exec -c ${quote(rest)}` : `${manager} exec sh -c ${quote(rest)}`,
      ),
    ];
  });
}
