import { printableLine } from '../../core/text.js';

/** A line for each row, with the cells padded so that they line up. */
export function alignColumns(table: string[][]): string[] {
  const rows = table.map((row) => row.map(printableLine));
  const widths = rows[0]!.map((_, column) =>
    rows.reduce((width, row) => Math.max(width, row[column]?.length ?? 0), 0),
  );
  return rows.map((row) =>
    row
      .map((cell, column) => cell.padEnd(widths[column]!))
      .join('  ')
      .trimEnd(),
  );
}
