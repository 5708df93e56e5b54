//! lru-replay on tables as people and programs save them: quotes, headers and columns of methods.

use crate::replay::{check_counts, check_refuses, replay};

#[test]
fn every_form_of_a_table_gives_the_same_result() {
    let arguments = ["-k", "key", "-s", "size", "-c", "306,307", "--csv", "-"];
    let expected = replay(&arguments, "key,size\na,107\nb,200\na,107\nb,200\n").unwrap();
    assert!(expected.contains("\n306,4,0,") && expected.contains("\n307,4,2,"));
    for table in [
        "key\tnote\tsize\na\t\"open\t107\nb\t-\t200\na\tshut\"\t107\nb\t\"5\" by 7\t200\n",
        "key\tnote\tsize\n\"a\"\t\"two\nlines\"\t107\nb\t\"a\ttab\"\t200\na\t-\t107\nb\t-\t200\n",
        "key\tsize\tnote\na\t107\t\"two\nlines\"\nb\t200\t\"open\na\t107\t-\nb\t200\t-\n",
        "key,size,note\na,107,\"two\nlines\n\"\nb,200,-\na,107,-\nb,200,\"\"\"\n\"",
        "key;size\na;1.07E+02\nb;2e2\na;1,07E+02\nb;200.0\n",
        "key,size\na,107\nb,200\nSize,time,Key\n107,1,a\nkey,size\nb,200\n",
        "key,size\na,107\nb,200\na,107\nb,200\nc",
        "key,size\na,107\nb,200\na,107\nb,200\nc,1.0E",
        "key,size\na,107\nb,200\na,107\nb,200\n\"c",
        "key,size\na,107\nb,200\nc,\na,107\nb,200",
    ] {
        assert_eq!(replay(&arguments, table).as_ref(), Ok(&expected), "{table}");
    }
    for size in ["1.5E+00", "-1E+02", "1E+99", "1.000"] {
        check_refuses(
            &arguments,
            format!("key,size\na,{size}\n").as_bytes(),
            "must be a whole number of bytes",
        );
    }
}

#[test]
fn a_key_may_be_spelled_like_its_column() {
    let table = replay(&["-k", "word"], "word,count\nword,1\nother,2\nword,3\n").unwrap();
    assert!(table.starts_with("3 requests, 2 distinct keys"));
}

#[test]
fn an_open_quote_is_refused_before_the_end() {
    // The NUL would be refused in its turn, if reading went on.
    let table = format!("key,size\na,1\n\"b,2\n{}c\0d\n", "c,3\n".repeat(500_000));
    check_refuses(&["-k", "key"], table.as_bytes(), "line 3 opens a quote");
    check_refuses(&["-k", "key"], b"key,note\na,1\nb,\"open\nc,3\nd,\"again\ne,5\n", "line 3 opens a quote");
}

#[test]
fn quoted_cells_may_follow_a_space_and_hold_separators() {
    check_counts(&["-k", "2"], "1, \"a, b\", 5\n2, \"a, c\", 5\n3,\"a, b\",5\n", 3, 2);
    check_counts(&["-k", "2"], "1  \"a b\" 5 \n2 \"a c\"  5\n3 \"a b\" 5\n", 3, 2);
}

const ROWS: &str = "10,ann,300\n20,bob,400\n30,ann,300\n";

#[test]
fn a_header_is_recognised_however_it_begins_and_wherever_it_stands() {
    for header in [
        "# time (ms), object id, object size (byte)",
        "@timestamp,_key,%size",
        "1st seen,who,length/bytes",
        "// t,k,s",
        "\"[when]\",\"[who]\",\"[how much]\"",
        "c1,c2,c3",
        "时间,键,大小",
        "A report\n\nzeit,schlüssel,größe",
    ] {
        for table in [
            format!("{header}\n{ROWS}{ROWS}"),
            format!("{header}\n{ROWS}{header}\n{ROWS}"),
            format!("{ROWS}{header}\n{ROWS}"),
            format!("time,key,size\n{ROWS}{header}\n{ROWS}"),
        ] {
            let notes = check_counts(&["--key", "2", "--size", "3"], &table, 6, 2);
            assert!(notes.contains("left out headers and titles"), "{notes}");
            check_counts(&["--key", "1"], &table, 6, 3);
        }
    }
}

#[test]
fn a_header_is_recognised_long_after_the_sample() {
    let rows = ROWS.repeat(10_000);
    check_counts(&["--key", "2"], format!("{rows}when,who,what\n{ROWS}"), 30_003, 2);
}

#[test]
fn a_comment_mark_is_not_part_of_a_column_name() {
    check_counts(&["--key", "key"], "#key,size\nann,1\nbob,2\nann,1\n", 3, 2);
    check_counts(&["--key", "key"], format!("# time key size\n{}", ROWS.replace(',', " ")), 3, 2);
}

#[test]
fn odd_rows_of_data_are_not_headers() {
    for row in ["-,cy,-", "NA,cy,null", "40,cy,unknown", "pending,ann,failed", "late,cy,late"] {
        let notes = check_counts(&["--key", "2"], format!("{ROWS}{row}\n{ROWS}20,cy,1\n"), 8, 3);
        assert!(!notes.contains("left out"), "{notes}");
    }
    check_counts(&["--key", "1"], "ann,red\nbob,blue\nann,red\n", 3, 2);
}

#[test]
fn the_header_of_a_list_of_keys_is_not_a_key() {
    for list in ["key\nann\nbob\nann\n", "sku\n17\n18\n17\n", "/a\n/b\nurl\n/a\n", "id\n1\n2\nid\n1\n"] {
        check_counts(&[], list, 3, 2);
        check_counts(&["--key", "1"], list, 3, 2);
    }
    for arguments in [&[][..], &["--key", "1"]] {
        check_counts(arguments, "user:1\nuser:2\nitem_count\nuser:1\n", 4, 3);
    }
    check_counts(&["--lines"], "key\n1\n1\n", 3, 2);
    check_counts(&[], "id\nann\nname\nann\n", 4, 3);
}

#[test]
fn methods_filter_the_rows_of_a_table_and_json_lines() {
    let rows = "71,SET,5\n72,GET,5\n73,get,5\n74,DELETE,5\n72,GET,5\n";
    let json = rows
        .lines()
        .map(|row| format!("{{\"key\":{},\"what\":\"{}\"}}\n", &row[..2], &row[3..row.len() - 2]));
    let logs = [
        ("key", format!("key,op,size\n{rows}")),
        ("1", rows.to_owned()),
        ("key", "key,op\n71,SET\n72,GET\n73,GET\nop,key\nDELETE,74\nGET,72\n".to_owned()),
        ("key", json.collect()),
    ];
    for (key, log) in logs {
        check_counts(&["--key", key, "--methods", "GET"], &log, 3, 2);
        let notes = check_counts(&["--key", key], &log, 5, 4);
        assert!(notes.contains("--methods chooses the reads"), "{notes}");
    }
    check_counts(&["--key", "key", "--methods", "0"], "key,op,size\n1,0,0\n2,1,0\n1,0,0\n", 2, 1);
}

#[test]
fn a_row_of_totals_is_not_a_request() {
    for table in ["path,n\n/a,1\n/b,2\n/a,1\nTotal,4\n", "key,n\nann,1\nbob,2\nann,1\nTotal,4\n"] {
        assert!(check_counts(&["--key", "1"], table, 3, 2).contains("left out rows of totals: 1"));
    }
    check_counts(&["--key", "1"], "word,n\nann,1\nTotal,2\nTotal,3\n", 3, 2);
}

#[test]
fn short_rows_after_an_open_quote_in_tsv_are_reported() {
    let table = "key\tnote\na\tx\nb\tx\nc\t\"open\nd\ne\nf\tx\ng\tx\n";
    let notes = check_counts(&["-k", "key"], table, 5, 5);
    assert!(notes.contains("the rest of a quoted cell: 2"), "{notes}");
}
